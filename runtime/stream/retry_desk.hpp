// What becomes of a stage's failed jobs: a retry after the backoff, a wait for the budget, or the
// end. It reads no clock, and docs/streams.md has the rules.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <random>

#include "resilience/backoff.hpp"
#include "scheduler/overshoot_log.hpp"
#include "stream/event.hpp"
#include "stream/outage_watch.hpp"

namespace flyball::detail {

class retry_desk {
 public:
  // Whether the pool's own overshoot caused a failure at that time.
  using blame_finder = std::function<overshoot_log::blame(clock::time_point)>;

  // Throws std::invalid_argument naming a bad option. Each refusal by the budget that ends a job is
  // added to `refused`.
  retry_desk(const retry_options& rules, retry_budget& budget, blame_finder blame,
             std::uint64_t& refused, std::uint32_t seed);

  template <class Clock>
  void succeeded(const event& job, const Clock& now) {
    if (rules_->max_attempts > 1) note_success(job, watch_.succeeded(now));
  }
  // The job comes out of next_retry() or next_lost() in time.
  void failed(event& job, clock::time_point now);

  void advance(clock::time_point now);
  [[nodiscard]] event* next_retry() { return ready_.pop(); }
  [[nodiscard]] event* next_lost() { return lost_.pop(); }
  [[nodiscard]] clock::time_point next_due(clock::time_point now) const;

  // How many of `wanted` new events to fetch now: in an outage, only enough to see it end.
  [[nodiscard]] std::size_t allow_fetch(std::size_t wanted, clock::time_point now);

 private:
  struct waiter {
    event* job;
    clock::time_point due;
  };

  void note_success(const event& job, bool ends_outage);
  void note_relapse();
  void give_up_on_victims();
  [[nodiscard]] std::size_t attempts_used(const event& job) const;
  [[nodiscard]] bool pardon(event& job);
  void seek_retry(event& job, clock::time_point now);
  void pay_for_waiters(clock::time_point now);
  [[nodiscard]] bool has_waited_enough(const waiter& one, clock::time_point now) const;
  void refuse(event& job);
  void refuse_all(std::deque<waiter>& line);

  const retry_options* rules_;
  backoff_schedule backoff_;
  retry_budget* budget_;
  blame_finder blame_;
  std::uint64_t* refused_;
  std::minstd_rand jitter_;
  outage_watch watch_;

  std::multimap<clock::time_point, event*> paid_;
  std::deque<event*> appeals_;    // out of attempts, unless the pool turns out to be at fault
  std::deque<waiter> undecided_;  // for the budget, from the present streak of failures
  std::deque<waiter> victims_;    // for the budget, from outages that are over
  event_queue ready_;
  event_queue lost_;

  // Of the victims that have been tried again since.
  bool any_recovered_ = false;
  std::size_t relapses_in_a_row_ = 0;
  std::size_t free_retries_ = 0;
  clock::time_point next_trickle_;
};

}  // namespace flyball::detail

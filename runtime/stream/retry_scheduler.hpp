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

class retry_scheduler {
 public:
  // Whether the overshoot of the pool, or of the job's destination, caused its latest failure.
  using blame_finder = std::function<overshoot_log::blame(const event&)>;
  // Whether the job's destination pays for a retry, so that others' failures cannot deny it one.
  using sponsor = std::function<bool(const event&)>;

  // Throws std::invalid_argument naming a bad option. Each refusal by the budget that ends a job is
  // added to `refused`.
  retry_scheduler(const retry_options& rules, retry_budget& budget, blame_finder blame,
                  std::uint64_t& refused, std::uint32_t seed, sponsor pays = {});

  // Before its first attempt. If retries are allowed it gets a record, in which attempts are timed.
  void enrol(event& job) const;
  void succeeded(const event& job) {
    if (job.retry) note_success(*job.retry);
  }
  // The job comes out of next_retry() or next_lost() in time.
  void failed(event& job, clock::time_point now);

  // Takes out the waiting jobs of which `unwanted` holds.
  [[nodiscard]] event_queue recall(bool (*unwanted)(const event&));

  // `idle` says that no attempt is queued or running.
  void advance(clock::time_point now, bool idle);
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

  void note_success(const retry_record& record);
  void sort_undecided();
  void close_undecided();
  void judge_relapses();
  void give_up_on_victims();
  [[nodiscard]] bool pardon(event& job);
  void seek_retry(event& job, clock::time_point now);
  void pay_for_waiters(clock::time_point now);
  void release(std::deque<waiter>& line);
  void break_standstill(clock::time_point now);
  [[nodiscard]] bool has_waited_enough(const event& job, clock::time_point now) const;
  void refuse(event& job);

  const retry_options* rules_;
  backoff_schedule backoff_;
  retry_budget* budget_;
  blame_finder blame_;
  sponsor pays_;
  std::uint64_t* refused_;
  std::minstd_rand jitter_;
  outage_watch watch_;
  bool hears_of_overload_ = false;  // the handler uses the hint

  std::multimap<clock::time_point, event*> paid_;
  std::deque<event*> appeals_;    // out of attempts, unless the pool turns out to be at fault
  std::deque<waiter> undecided_;  // for the budget, with failures that have not been judged
  std::deque<waiter> victims_;    // for the budget, from outages that are over
  event_queue ready_;
  event_queue lost_;

  // Of the victims that have been tried again since.
  bool any_recovered_ = false;
  std::deque<attempt_span> relapses_;  // since the last that recovered
  std::size_t free_retries_ = 0;

  clock::time_point next_trickle_;
  clock::time_point last_attempt_;
  std::size_t fruitless_standstills_ = 0;
};

}  // namespace flyball::detail

// The coordinator's side of a stage: events wait here for their key, their batch or a retry.
#pragma once

#include <cstddef>
#include <list>
#include <string_view>
#include <unordered_map>

#include "stream/attempt.hpp"
#include "stream/key_lines.hpp"
#include "stream/retry_scheduler.hpp"

namespace flyball::detail {

class stage {
 public:
  // Events that have succeeded, failed for good or been withdrawn are put in `leaving`.
  // Without `has_outlet` such a failure ends the run, and its key is never released.
  stage(const stage_plan& plan, bool has_outlet, run_signals& signals, event_queue& leaving,
        run_summary& summary);

  void enter(event& one);
  void settle(event& job);
  // Lets go of the waiting events whose lease is ending.
  void drop_withdrawn();
  // Whether the events behind failing keys are in the others' way.
  void set_crowded(bool crowded) { crowded_ = crowded; }
  // Starts the retries that are due, and the batches that are, or all with `flush`.
  void start_due(clock::time_point now, bool flush);
  [[nodiscard]] clock::time_point next_due(clock::time_point now) const;
  [[nodiscard]] std::size_t allow_fetch(std::size_t wanted, clock::time_point now) {
    return has_destinations() ? wanted : retries_.allow_fetch(wanted, now);
  }

  [[nodiscard]] scheduler& owner() const { return runner_.owner(); }
  [[nodiscard]] attempt_runner& runner() { return runner_; }
  [[nodiscard]] bool has_outlet() const { return has_outlet_; }
  [[nodiscard]] bool has_destinations() const { return static_cast<bool>(plan_->destination_of); }
  [[nodiscard]] std::size_t events() const { return events_; }
  [[nodiscard]] std::size_t posted_jobs() const { return posted_jobs_; }
  // Events that wait for nothing but a worker or a fuller batch.
  [[nodiscard]] std::size_t runnable() const { return runnable_; }
  [[nodiscard]] std::size_t stuck() const { return keys_.stuck(); }
  [[nodiscard]] std::size_t limit() const;
  [[nodiscard]] std::size_t batch_size() const { return plan_->batch ? plan_->batch->max_size : 1; }

 private:
  struct open_batch {
    event* first;
    event* last;
    std::size_t count;
    clock::time_point due;
  };
  using batch_place = std::list<open_batch>::iterator;

  void find_destination(event& one) const;
  [[nodiscard]] overshoot_log::blame blame(const event& job) const;
  void make_runnable(event& one);
  [[nodiscard]] batch_place add_to_batch(event& one);
  void start_batch(batch_place full);
  void start(event& job, priority level);
  void settle_withdrawn(event& job);
  void settle_each(event& job);
  void fail(event& job);
  [[nodiscard]] bool must_make_way(const event& job) const;
  [[nodiscard]] bool can_split(const event& job) const;
  void lose(event& job);
  void let_lost_go();
  void withdraw(event& job);
  void let_go(event& job);
  void pass_key_on(event& one);

  attempt_runner runner_;
  const stage_plan* plan_;
  bool has_outlet_;
  run_signals* signals_;
  event_queue* leaving_;
  run_summary* summary_;
  std::size_t events_ = 0;
  std::size_t runnable_ = 0;
  std::size_t posted_jobs_ = 0;
  std::uint64_t unearned_ = 0;  // first attempts that the budget has not heard of

  key_lines keys_;
  bool crowded_ = false;
  std::size_t refusals_earned_ = 0;  // by successes, so that an outage has next to none

  std::list<open_batch> batches_;                                // the oldest first
  std::unordered_map<std::string_view, batch_place> batch_for_;  // by destination

  retry_scheduler retries_;
};

}  // namespace flyball::detail

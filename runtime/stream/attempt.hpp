// The workers' side of a stage: one attempt at one job.
#pragma once

#include <atomic>
#include <memory>
#include <stop_token>
#include <vector>

#include <flyball/detail/stream_core.hpp>
#include <flyball/priority.hpp>

#include "scheduler/scheduler.hpp"
#include "stream/event.hpp"
#include "stream/mailbox.hpp"

namespace flyball::detail {

// What a run's coordinator shares with its workers.
struct alignas(cache_line) run_signals {
  // Asks the causes themselves: a handler may see one of them before the run's callback has.
  [[nodiscard]] bool is_cancelled() const {
    return cancel.stop_requested() || callers_stop.stop_requested() ||
           pool_cancelled.load(std::memory_order_relaxed);
  }

  std::shared_ptr<mailbox> post = std::make_shared<mailbox>();
  std::atomic<bool> halted{false};  // no attempt starts
  std::stop_source stop;            // for the handlers, after a cancel or an error
  std::stop_token cancel;           // the user's
  std::stop_token callers_stop;     // of the task that called run(), if one did
  std::atomic<bool> pool_cancelled{false};
};

class alignas(cache_line) attempt_runner {
 public:
  attempt_runner(const stage_plan& plan, run_signals& signals);

  [[nodiscard]] scheduler& owner() const { return *owner_; }
  [[nodiscard]] retry_budget& budget() const { return *budget_; }
  // Whether its jobs go through the pool's dispatcher.
  [[nodiscard]] bool is_destined() const { return destined_; }
  // Unless this throws, the job comes back through the mailbox.
  void post(event& job, priority level);
  // Brings back the jobs that are still queued, without waiting for a worker.
  void recall() noexcept;
  // Runs a queued job inside the worker's present task. Returns whether there was one.
  bool run_queued(worker& self);

  [[nodiscard]] const std::stop_token& stop_of(const event& job) const {
    return job.lease != nullptr ? *job.stop : stop_;
  }
  // Calls the handler, which is given `later` if it is asynchronous.
  [[nodiscard]] attempt_end call(event& job, const std::stop_token& stop,
                                 open_attempt::handle later = nullptr);
  // For an attempt that has just ended, and has looked at its token or not.
  [[nodiscard]] bool is_called_off(const event& job, bool heeds_stop) const;
  // Leaves the job with an error unless it has succeeded.
  [[nodiscard]] static attempt_end judge(event& job, outcome result);
  void hand_back(event& job, attempt_end how) noexcept;

 private:
  class queued;

  [[nodiscard]] task_filter own_jobs() const;
  void run(event& job) noexcept;
  void handle(event& job, open_attempt::handle& later);
  [[nodiscard]] attempt_end call_and_wait(event& job);
  [[nodiscard]] attempt_end call_with_restarts(event& job);

  const stage_plan* plan_;
  run_signals* signals_;
  scheduler* owner_;
  bool destined_;
  std::shared_ptr<retry_budget> budget_;
  std::stop_token stop_;
  scope_id scope_{id_supply::take()};
};

}  // namespace flyball::detail

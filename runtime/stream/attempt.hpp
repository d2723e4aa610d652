// The workers' side of a stage: one attempt at one job.
#pragma once

#include <atomic>
#include <memory>
#include <stop_token>

#include <flyball/detail/stream_core.hpp>
#include <flyball/priority.hpp>

#include "scheduler/scheduler.hpp"
#include "stream/event.hpp"
#include "stream/mailbox.hpp"

namespace flyball::detail {

// What a run's coordinator shares with its workers.
struct run_signals {
  std::shared_ptr<mailbox> post = std::make_shared<mailbox>();
  std::atomic<bool> halted{false};  // no attempt starts
  std::stop_source cancelled;       // and those under way count for nothing
};

class alignas(cache_line) attempt_runner {
 public:
  attempt_runner(const stage_plan& plan, run_signals& signals);

  [[nodiscard]] scheduler& owner() const { return *owner_; }
  [[nodiscard]] retry_budget& budget() const { return *budget_; }
  // Unless this throws, the job comes back through the mailbox.
  void post(event& job, priority level);

 private:
  class queued;

  void run(event& job) noexcept;
  void call_with_restarts(event& job);
  void call(event& job, const std::stop_token& stop);
  void hand_back(event& job, attempt_end how) noexcept;

  const stage_plan* plan_;
  run_signals* signals_;
  scheduler* owner_;
  std::shared_ptr<retry_budget> budget_;
  std::stop_token cancelled_;
};

}  // namespace flyball::detail

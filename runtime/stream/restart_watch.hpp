// Times one attempt for the restart learner, and asks it to stop once it has run too long.
#pragma once

#include <algorithm>
#include <chrono>
#include <memory>
#include <mutex>
#include <optional>
#include <stop_token>

#include <flyball/restart.hpp>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

class restart_watch final : public alarm, public std::enable_shared_from_this<restart_watch> {
 public:
  restart_watch(scheduler& owner, restart_learner& learner, retry_budget& budget)
      : owner_(&owner), budget_(&budget), attempt_(learner.begin()) {}

  [[nodiscard]] std::stop_source& stop() { return stop_; }

  void arm() {
    const std::lock_guard guard(mutex_);
    look_again(attempt_->timeout());
  }

  // Returns whether it was cut.
  bool end(bool succeeded) {
    const std::lock_guard guard(mutex_);
    owner_->timers().clear(*this);
    if (succeeded && !cut_) attempt_->completed(age());
    attempt_.reset();
    return cut_;
  }

  void ring() noexcept override {
    std::unique_lock guard(mutex_);
    if (!attempt_) return;
    const std::optional<seconds> timeout = attempt_->timeout();
    if (!timeout || age() < *timeout || !budget_->try_spend(clock::now().time_since_epoch())) {
      look_again(timeout);
      return;
    }
    cut_ = true;
    attempt_->cut(age());
    guard.unlock();
    stop_.request_stop();
  }

 private:
  [[nodiscard]] seconds age() const { return clock::now() - began_; }

  // With no timeout yet, or no budget, either may come while the attempt runs.
  void look_again(std::optional<seconds> timeout) {
    using namespace std::chrono_literals;
    const seconds now = age();
    const seconds wait = timeout > now ? *timeout - now : std::clamp<seconds>(now / 2, 10ms, 1s);
    owner_->errors()->guard(
        [&] { owner_->timers().set(shared_from_this(), deadline_after(wait)); });
  }

  scheduler* owner_;
  retry_budget* budget_;
  clock::time_point began_ = clock::now();
  std::stop_source stop_;
  std::mutex mutex_;
  std::optional<restart_learner::attempt> attempt_;  // until it has ended
  bool cut_ = false;
};

}  // namespace flyball::detail

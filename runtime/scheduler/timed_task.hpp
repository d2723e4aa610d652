// A task that waits for its time, once or again and again.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>

#include <flyball/detail/task.hpp>
#include <flyball/timer.hpp>

#include "scheduler/timer_service.hpp"

namespace flyball::detail {

class scheduler;

class timed_task final : public alarm, public std::enable_shared_from_this<timed_task> {
 public:
  enum class kind : std::uint8_t { once, repeating };

  // Throws pool_closed after shutdown.
  static timer start(scheduler& owner, seconds delay, kind type, task&& work);

  timed_task(scheduler& owner, seconds delay, kind type, task&& work);

  void ring() noexcept override;
  void dropped() noexcept override;
  [[nodiscard]] bool ends_at_close() const override { return true; }
  bool cancel();

 private:
  class queued;

  void run();
  void rearm(task&& work);

  std::weak_ptr<scheduler> owner_;
  seconds period_;
  kind kind_;
  clock::time_point due_;

  std::mutex mutex_;
  task work_;  // empty while it runs
  bool over_ = false;
  std::atomic<bool> has_ticket_{false};  // that is not spent
};

}  // namespace flyball::detail

// The one thread that keeps time for a pool: for its tuner, for timed tasks and for the helpers.
// It starts with the first alarm and sleeps while none is set.
#pragma once

#include <condition_variable>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <thread>

#include "scheduler/spin.hpp"

namespace flyball::detail {

class alarm {
 public:
  alarm() = default;
  alarm(const alarm&) = delete;
  alarm(alarm&&) = delete;
  alarm& operator=(const alarm&) = delete;
  alarm& operator=(alarm&&) = delete;
  virtual ~alarm() = default;

  // Each setting ends in exactly one of: ring() on the timer thread, dropped() when the service
  // stops, or timer_service::clear(). Neither is called under the service's lock.
  virtual void ring() noexcept = 0;
  virtual void dropped() noexcept {}

 private:
  friend class timer_service;
  using schedule = std::multimap<clock::time_point, std::shared_ptr<alarm>>;
  std::optional<schedule::iterator> place_;
};

class timer_service {
 public:
  // The thread calls `prepare` first, and holds on to what that returns until it ends.
  explicit timer_service(std::function<std::shared_ptr<void>()> prepare)
      : prepare_(std::move(prepare)) {}

  // An alarm that is already set keeps the earlier time. Returns false once stopped. Throws
  // std::system_error if the thread cannot start.
  bool set(const std::shared_ptr<alarm>& one, clock::time_point when);
  void clear(alarm& one);
  // Waits for a ringing alarm, unless called from it.
  void stop();
  [[nodiscard]] bool is_this_thread() const;

 private:
  void run();

  std::function<std::shared_ptr<void>()> prepare_;
  mutable std::mutex mutex_;
  std::condition_variable changed_;
  alarm::schedule alarms_;
  clock::time_point sleeping_until_ = clock::time_point::min();
  std::thread thread_;
  std::thread::id thread_id_;
  bool stopped_ = false;
};

}  // namespace flyball::detail

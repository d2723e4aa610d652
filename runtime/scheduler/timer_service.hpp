// The one thread that keeps time for a pool: for its tuner, for timed tasks and for the helpers.
// It sleeps while no alarm is set. Alarms hand users' code on to workers or errand threads.
#pragma once

#include <condition_variable>
#include <map>
#include <memory>
#include <mutex>
#include <optional>

#include <flyball/detail/pinned.hpp>

#include "scheduler/spin.hpp"
#include "scheduler/system_thread.hpp"

namespace flyball::detail {

class scheduler;

class alarm : pinned {
 public:
  alarm() = default;
  virtual ~alarm() = default;

  // Each setting ends in exactly one of: ring() on the timer thread, dropped() when the service
  // closes or stops, or timer_service::clear(). Neither is called under the service's lock.
  virtual void ring() noexcept = 0;
  virtual void dropped() noexcept {}
  // Whether it would bring new work, and is no part of finishing what has been accepted.
  [[nodiscard]] virtual bool ends_at_close() const { return false; }

 protected:
  // For an alarm that is a part of the scheduler, and so outlives the service's thread.
  [[nodiscard]] std::shared_ptr<alarm> unowned() { return {std::shared_ptr<void>(), this}; }

 private:
  friend class timer_service;
  using schedule = std::multimap<clock::time_point, std::shared_ptr<alarm>>;
  std::optional<schedule::iterator> place_;
};

class timer_service {
 public:
  explicit timer_service(scheduler& owner) : owner_(&owner) {}

  // The pool whose time the calling thread is keeping, if any.
  [[nodiscard]] static scheduler*& kept_by_this_thread();

  // Unless it has been started or stopped. Throws std::system_error.
  void start();
  // An alarm that is already set keeps the earlier time. Returns false if it would never ring: the
  // service has ended, or has no thread and cannot start one.
  bool set(const std::shared_ptr<alarm>& one, clock::time_point when) noexcept;
  void clear(alarm& one);
  // Drops the alarms that end at close, now and from now on.
  void close();
  // Drops all, after waiting for one that is ringing.
  void stop();

 private:
  void start_thread();
  void run();
  void drop(std::unique_lock<std::mutex> guard);
  [[nodiscard]] bool has_ended_for(const alarm& one) const {
    return stopped_ || (closed_ && one.ends_at_close());
  }

  scheduler* owner_;
  std::mutex mutex_;
  std::condition_variable changed_;
  alarm::schedule alarms_;
  clock::time_point sleeping_until_ = clock::time_point::min();
  system_thread thread_;
  bool closed_ = false;
  bool stopped_ = false;
};

}  // namespace flyball::detail

// The one thread that keeps time for a pool: for its tuner, for timed tasks and for the helpers.
// It sleeps while no alarm is set. Alarms hand users' code on to workers or background threads.
//
// An alarm stays in the stripe of the thread that first set it. Setting or clearing it locks only
// that stripe, unless the thread has to be started or woken.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include <flyball/detail/pinned.hpp>

#include "scheduler/spin.hpp"
#include "scheduler/stripes.hpp"
#include "scheduler/system_thread.hpp"

namespace flyball::detail {

class scheduler;

class alarm : pinned {
 public:
  alarm() = default;
  virtual ~alarm() = default;

  // Each setting ends in exactly one of: ring() on the timer thread, dropped() when the service
  // closes or stops, or timer_service::clear(). Neither is called under the service's locks.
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
  static constexpr std::size_t no_stripe = ~std::size_t{0};

  std::atomic<std::size_t> stripe_{no_stripe};
  std::optional<schedule::iterator> place_;  // under the stripe's lock
};

class alignas(cache_line) timer_service {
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
  static constexpr clock::time_point awake = clock::time_point::min();

  struct alignas(cache_line) stripe {
    // After each change of `alarms`.
    void publish();

    std::mutex mutex;
    alarm::schedule alarms;
    std::atomic<clock::time_point> earliest{clock::time_point::max()};
  };

  struct next_alarm {
    clock::time_point when = clock::time_point::max();
    stripe* home = nullptr;
  };

  void start_thread();
  [[nodiscard]] stripe& home_of(alarm& one);
  void wake_for(clock::time_point when);
  void run();
  [[nodiscard]] next_alarm find_next();
  static void ring(next_alarm next);
  void sleep_until(clock::time_point when);
  void drop();
  [[nodiscard]] bool has_ended_for(const alarm& one) const {
    return stopped_ || (closed_ && one.ends_at_close());
  }

  scheduler* owner_;
  std::vector<stripe> stripes_{stripe_count()};
  std::atomic<bool> started_{false};
  // Each is set before drop() locks the stripes, and set() reads them under a stripe's lock. So an
  // alarm is either refused or found.
  std::atomic<bool> closed_{false};
  std::atomic<bool> stopped_{false};

  alignas(cache_line) std::atomic<clock::time_point> sleeping_until_{awake};
  std::mutex mutex_;  // taken after a stripe's
  std::condition_variable changed_;
  system_thread thread_;
};

}  // namespace flyball::detail

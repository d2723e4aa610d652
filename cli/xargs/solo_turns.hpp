// Lets a job run with no other beside it, which shows whether it has failed because of the load.
#pragma once

#include <chrono>
#include <cstddef>
#include <mutex>
#include <stop_token>
#include <thread>

#include <flyball/pool.hpp>

#include "xargs/children.hpp"

namespace flyball::xargs {

class solo_turns {
 public:
  solo_turns(pool& workers, const children& jobs) : workers_(&workers), jobs_(&jobs) {}

  // On a worker. No job starts from now on, and `attempt` is called once none has run for a while,
  // unless a stop comes first. It must not throw.
  template <class F>
  void take(const std::stop_token& stop, const F& attempt) {
    change_waiting(true);
    {
      const std::lock_guard turn(turn_);
      if (await_quiet(stop)) attempt();
    }
    change_waiting(false);
  }

 private:
  void change_waiting(bool joins) {
    const std::lock_guard guard(mutex_);
    if (joins && waiting_++ == 0) workers_->pause();
    if (!joins && --waiting_ == 0) workers_->resume();
  }

  // Long enough for a limit on requests a second to be renewed.
  [[nodiscard]] bool await_quiet(const std::stop_token& stop) const {
    constexpr auto quiet_needed = std::chrono::seconds(1);
    for (seconds quiet{0}; quiet < quiet_needed && !stop.stop_requested();) {
      std::this_thread::sleep_for(children::tick_interval);
      quiet += children::tick_interval;
      if (jobs_->running() > 0) quiet = seconds(0);
    }
    return !stop.stop_requested();
  }

  pool* workers_;
  const children* jobs_;
  std::mutex turn_;
  std::mutex mutex_;
  std::size_t waiting_ = 0;
};

}  // namespace flyball::xargs

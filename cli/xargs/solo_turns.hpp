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

  // On a worker. No job starts from now on, and `attempt` is called once none is running, unless a
  // stop comes first. If it returns false, it is called again after a second, in which a limit on
  // the rate of requests is renewed. If that fails too, the stop is requested. It must not throw.
  template <class F>
  void take(std::stop_source& stop, const F& attempt) {
    change_waiting(true);
    {
      const std::lock_guard turn(turn_);
      const auto passes_after = [&](seconds quiet) {
        return await_quiet(quiet, stop.get_token()) && attempt();
      };
      if (!passes_after(children::tick_interval) && !passes_after(std::chrono::seconds(1)))
        stop.request_stop();
    }
    change_waiting(false);
  }

 private:
  void change_waiting(bool joins) {
    const std::lock_guard guard(mutex_);
    if (joins && waiting_++ == 0) workers_->pause();
    if (!joins && --waiting_ == 0) workers_->resume();
  }

  [[nodiscard]] bool await_quiet(seconds needed, const std::stop_token& stop) const {
    for (seconds quiet{0}; quiet < needed && !stop.stop_requested();) {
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

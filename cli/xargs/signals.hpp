// Takes the signals that would end or suspend the runner, and passes them on to the jobs.
#pragma once

#include <atomic>
#include <chrono>
#include <csignal>
#include <functional>
#include <stop_token>
#include <thread>

#include "support/files.hpp"
#include "xargs/children.hpp"

namespace flyball::xargs {

// Before any thread is started, as each inherits the mask. Returns where the signals arrive. Those
// that are ignored stay so.
[[nodiscard]] detail::descriptor divert_signals();

// So that the parent sees the signal, and a script stops too. Returns if that is not possible.
void die_by(int number);

// Process 1 inherits every orphan. If this is that process, it stays behind to reap them and to
// pass signals on, and only a child of it returns.
void step_down_from_process_one();

class signal_watch {
 public:
  // The first fatal signal requests `stop`. `tick` is called along with that of `jobs`.
  signal_watch(const detail::descriptor& signals, children& jobs, std::stop_source stop,
               std::function<void()> tick);

  // As if that signal had come, but the jobs get SIGTERM.
  void abandon(int number) { begin_exit(number, SIGTERM); }
  // The signal that is ending the run, or 0.
  [[nodiscard]] int caught() const { return caught_; }

 private:
  using steady = std::chrono::steady_clock;

  void watch(const std::stop_token& leave);
  void handle(int number);
  void begin_exit(int number, int for_jobs);

  int signals_;
  children* jobs_;
  std::stop_source stop_;
  std::function<void()> tick_;
  std::atomic<int> caught_{0};
  std::atomic<steady::time_point> kill_at_{steady::time_point::max()};
  std::jthread thread_;
};

}  // namespace flyball::xargs

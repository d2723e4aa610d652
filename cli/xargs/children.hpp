// The running jobs. Each has a process group of its own, so that a signal reaches all of it.
#pragma once

#include <sys/types.h>

#include <atomic>
#include <chrono>
#include <cstddef>
#include <functional>
#include <map>
#include <mutex>
#include <optional>
#include <stop_token>
#include <string>
#include <string_view>
#include <vector>

#include "resilience/liveness/running_clock.hpp"
#include "xargs/job.hpp"
#include "xargs/job_guard.hpp"

namespace flyball::xargs {

// All calls are thread-safe.
class children {
 public:
  // With 0 for standard output and 1 for standard error. A silent job gives it no bytes, twice a
  // second.
  using output_sink = std::function<void(std::size_t, std::string_view)>;

  static constexpr std::chrono::milliseconds tick_interval{50};

  struct terms {
    std::optional<seconds> timeout;
    bool one_pipe;      // a job's standard error counts as its output, which keeps their order
    bool shares_input;  // or else it reads /dev/null
  };

  children(terms given, const job_guard& guard);

  // Runs the command to its end. A stop, or an exception from `take`, kills it.
  [[nodiscard]] ending run(std::vector<std::string> words, const output_sink& take,
                           const std::stop_token& stop);

  void signal_all(int number);
  // The same, and jobs that end after it count as interrupted, whatever their status, and leave
  // nothing behind.
  void interrupt(int number);

  // Call it every tick_interval. It kills the jobs that wait for the terminal.
  void tick();
  // Time, without that for which the run was suspended.
  [[nodiscard]] seconds now();

  [[nodiscard]] std::size_t running() const;
  // Of all jobs so far, and their descendants.
  [[nodiscard]] seconds cpu_time();

 private:
  class process;
  using steady = std::chrono::steady_clock;
  struct group {
    steady::time_point started = steady::now();
    seconds cpu{0};
    int stopped_by = 0;  // the signal with which the terminal refused it
  };

  void note_stop(pid_t id, int signal);
  // Reading /proc is dear, so it is done only once in `interval`, and while a job is twice that
  // old.
  void scan_groups(std::unique_lock<std::mutex>& held, seconds interval);

  const job_guard* guard_;
  terms terms_;
  detail::descriptor no_input_;
  bool has_terminal_;
  std::atomic<int> interrupted_by_{0};
  mutable std::mutex mutex_;
  std::map<pid_t, group> groups_;
  steady::time_point scanned_at_;
  detail::running_clock clock_{2 * tick_interval};
};

}  // namespace flyball::xargs

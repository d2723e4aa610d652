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

#include "xargs/job.hpp"

namespace flyball::xargs {

// All calls are thread-safe.
class children {
 public:
  // With 0 for standard output and 1 for standard error.
  using output_sink = std::function<void(std::size_t, std::string_view)>;

  // With `one_pipe` a job's standard error counts as its standard output, which keeps their order.
  children(std::optional<seconds> timeout, bool one_pipe)
      : timeout_(timeout), one_pipe_(one_pipe) {}

  // Runs the command to its end. A stop, or an exception from `take`, kills it.
  [[nodiscard]] ending run(std::vector<std::string> words, const output_sink& take,
                           const std::stop_token& stop);

  void signal_all(int number);
  // The same, and jobs that end after it count as interrupted, whatever their status, and leave
  // nothing behind.
  void interrupt(int number);

  [[nodiscard]] std::size_t running() const;
  // Of all jobs so far, and their descendants.
  [[nodiscard]] seconds cpu_time();

 private:
  class process;
  using steady = std::chrono::steady_clock;
  struct group {
    steady::time_point started = steady::now();
    seconds cpu{0};
  };

  std::optional<seconds> timeout_;
  bool one_pipe_;
  std::atomic<int> interrupted_by_{0};
  mutable std::mutex mutex_;
  std::map<pid_t, group> groups_;
  steady::time_point scanned_at_;
};

}  // namespace flyball::xargs

// What jobs take of the machine, and how many it has room for. `root` stands for the root of the
// file system.
#pragma once

#include <sys/types.h>

#include <cstddef>
#include <filesystem>
#include <map>
#include <optional>

#include <flyball/time.hpp>

#include "scheduler/machine.hpp"

namespace flyball::xargs {

// By the limits on open files, on the user's processes and on the cgroup's. At least 1.
[[nodiscard]] std::size_t room_for_jobs(const std::filesystem::path& root = "/");

struct group_reading {
  seconds cpu{0};      // with that of the children that its members have waited for
  int stopped_by = 0;  // the signal that has stopped a member, where Linux tells
};

// All of the machine's process groups.
[[nodiscard]] std::map<pid_t, group_reading> read_process_groups();

// How many jobs, which are other processes, fit in the memory that the machine and the cgroup have
// to spare.
class memory_gauge {
 public:
  // Before any job has started.
  explicit memory_gauge(std::filesystem::path root = "/");

  // `largest_process` is the peak of those that have ended, in bytes.
  [[nodiscard]] std::optional<std::size_t> jobs_that_fit(std::size_t running,
                                                         double largest_process);

 private:
  detail::machine_reader reader_;
  double without_jobs_ = reader_.spare_memory().value_or(0);
};

}  // namespace flyball::xargs

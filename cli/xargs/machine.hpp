// What the machine has room for. `root` stands for the root of the file system.
#pragma once

#include <sys/types.h>

#include <cstddef>
#include <filesystem>
#include <map>
#include <optional>
#include <vector>

#include <flyball/time.hpp>

#include "scheduler/topology.hpp"

namespace flyball::xargs {

// By the limits on open files, on the user's processes and on the cgroup's. At least 1.
[[nodiscard]] std::size_t room_for_jobs(const std::filesystem::path& root = "/");

// Of each live process group, with the children that its members have waited for.
[[nodiscard]] std::map<pid_t, seconds> cpu_time_by_group();

// How many jobs fit in the memory that the machine and the cgroup have to spare.
class memory_gauge {
 public:
  // Before any job has started.
  explicit memory_gauge(std::filesystem::path root = "/");

  // `largest_process` is the peak of those that have ended, in bytes.
  [[nodiscard]] std::optional<std::size_t> jobs_that_fit(std::size_t running,
                                                         double largest_process);

 private:
  [[nodiscard]] std::optional<double> available() const;

  std::filesystem::path root_;
  std::vector<detail::control_group> groups_ = detail::control_groups("memory", root_);
  double without_jobs_ = available().value_or(0);
};

}  // namespace flyball::xargs

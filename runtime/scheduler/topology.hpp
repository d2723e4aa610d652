// How many cores this process can really use, and which.
#pragma once

#include <cstddef>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

namespace flyball::detail {

// The processors that the calling thread may run on: one of each core first, then their siblings.
[[nodiscard]] std::vector<unsigned> allowed_processors();
// Best effort.
void bind_this_thread(const std::vector<unsigned>& processors);

struct control_group {
  std::filesystem::path folder;
  bool unified;  // version 2
};

// The process's cgroup and its parents. `root` stands for the root of the file system.
[[nodiscard]] std::vector<control_group> control_groups(const std::string& controller,
                                                        const std::filesystem::path& root = "/");

// The tightest CPU quota of those, in cores. Files that are missing or make no sense set no quota.
[[nodiscard]] std::optional<double> cpu_quota(const std::filesystem::path& root = "/");

// The allowed processors, capped by the quota rounded up.
[[nodiscard]] std::size_t usable_cores(const std::filesystem::path& root = "/");

}  // namespace flyball::detail

// How many cores this process can really use, and which.
#pragma once

#include <cstddef>
#include <filesystem>
#include <optional>
#include <vector>

namespace flyball::detail {

// The processors that the calling thread may run on: one of each core first, then their siblings.
[[nodiscard]] std::vector<unsigned> allowed_processors();
// Best effort.
void bind_this_thread(const std::vector<unsigned>& processors);

// The tightest CPU quota, in cores, of the process's cgroup (v1 or v2) and its parents. Files that
// are missing or make no sense set no quota. `root` stands for the root of the file system.
[[nodiscard]] std::optional<double> cpu_quota(const std::filesystem::path& root = "/");

// The allowed processors, capped by the quota rounded up.
[[nodiscard]] std::size_t usable_cores(const std::filesystem::path& root = "/");

}  // namespace flyball::detail

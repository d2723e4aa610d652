// How many cores this process can really use, which, and how near they are to one another.
#pragma once

#include <array>
#include <cstddef>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

struct hwloc_topology;

namespace flyball::detail {

// Which processors share a cache, a NUMA node or a package.
class neighbourhoods {
 public:
  // Loaded once. Never destroyed, as static pools use it at exit.
  [[nodiscard]] static const neighbourhoods& of_this_machine();
  // From hwloc's description of a synthetic machine, such as "numa:2 l3:4 core:4 pu:2".
  [[nodiscard]] static neighbourhoods synthetic(const std::string& description);

  // Whether some pairs of processors are nearer than others.
  [[nodiscard]] bool matter() const { return !domains_.empty(); }
  // How many of those things two processors do not share. They are numbered as by the kernel.
  [[nodiscard]] unsigned distance(unsigned one, unsigned other) const;

 private:
  static constexpr std::size_t kinds = 4;

  explicit neighbourhoods(hwloc_topology* topology);

  std::vector<std::array<unsigned, kinds>> domains_;  // by processor
};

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

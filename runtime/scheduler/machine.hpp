// What the machine has room for. `root` stands for the root of the file system.
#pragma once

#include <array>
#include <cstddef>
#include <filesystem>
#include <optional>
#include <string_view>
#include <vector>

#include "scheduler/topology.hpp"

namespace flyball::detail {

// Of the room that there is for tasks. The rest is for errors in the estimate, and for others.
inline constexpr double usable_share = 0.8;

// Of one resource, by this process, in bytes or descriptors.
struct usage {
  double used = 0;
  double peak = 0;  // since the last reading if the kernel can tell, or else `used`
  double spare = 0;
  double per_thread = 0;  // what a thread takes before it has run any task
};

class machine_reader {
 public:
  // In the order of `readings`.
  static constexpr std::array<std::string_view, 4> resources{
      "memory", "data segment (ulimit -d)", "address space (ulimit -v)", "open files (ulimit -n)"};
  // Empty for a resource that has no limit or cannot be read.
  using readings = std::array<std::optional<usage>, resources.size()>;

  // `stack_size` is as in `options`.
  explicit machine_reader(std::filesystem::path root = "/", std::size_t stack_size = 0);

  [[nodiscard]] readings read();
  // The least that the machine and the cgroups can still give, counting the file cache as free.
  // `own` bytes are known to be in use in each cgroup.
  [[nodiscard]] std::optional<double> spare_memory(double own = 0) const;

 private:
  std::filesystem::path root_;
  std::size_t stack_size_;
  std::vector<control_group> groups_ = control_groups("memory", root_);
  double resident_record_ = 0;
  double mapped_record_ = 0;
};

// The number with which a file of the kernel's begins.
[[nodiscard]] std::optional<double> figure_in(const std::filesystem::path& path);
// Of getrlimit(); infinite if there is none.
[[nodiscard]] double soft_limit(int resource);
[[nodiscard]] std::optional<double> open_files();

}  // namespace flyball::detail

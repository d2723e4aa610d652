// How far a group has got in a partition, and that as a commit's metadata. docs/kafka.md gives the
// format.
#pragma once

#include <compare>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace flyball::detail {

struct partition_id {
  std::string topic;
  std::int32_t number = 0;

  auto operator<=>(const partition_id&) const = default;
};

struct offset_range {
  std::int64_t begin = 0;
  std::int64_t end = 0;

  bool operator==(const offset_range&) const = default;
};

struct partition_progress {
  std::int64_t offset = 0;  // all below it is done
  // Done as well. They rise, and touch neither the offset nor each other.
  std::vector<offset_range> beyond{};

  bool operator==(const partition_progress&) const = default;
};

// With as many of the first ranges as fit. Empty if none does.
[[nodiscard]] std::string to_metadata(const partition_progress& progress, std::size_t most_bytes);
// Metadata of another program, version or offset counts as none, which only costs repeats.
[[nodiscard]] partition_progress from_commit(std::int64_t offset, std::string_view metadata);

}  // namespace flyball::detail

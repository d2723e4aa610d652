// The latency table on disk, shared by the processes that name the same file.
#pragma once

#include <filesystem>

#include "resilience/replicas/table.hpp"

namespace flyball::detail {

// Under a lock, merges `ours` into the file, where the newer estimate of each replica wins, and
// returns those of the file that won. `unix_now` is `now` as the time since 1970. Throws
// std::runtime_error naming the file, which is then unchanged.
[[nodiscard]] latency_estimates share_latencies(const std::filesystem::path& path,
                                                const latency_estimates& ours, moment now,
                                                seconds unix_now);

}  // namespace flyball::detail

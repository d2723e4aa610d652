// A task whose bottleneck is a real resource. A workload is made before any thread is started, and
// is then shared by all the processes forked from its maker.
#pragma once

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>

#include <flyball/detail/pinned.hpp>
#include <flyball/time.hpp>

namespace flyball::workloads {

// Of each process that runs a workload; this bounds the memory, the disk and the connections.
inline constexpr std::size_t most_threads = 256;

struct workload_options {
  std::string name;
  // The part of a task that needs nothing of the bottleneck. Each workload has its own default.
  std::optional<seconds> delay{};
  std::size_t slots = 16;           // lock
  std::size_t budget_mib = 12;      // memory
  std::size_t megabits = 200;       // network
  std::filesystem::path scratch{};  // memory and disk
};

// Totals since the workload was made, over all processes.
struct resource_use {
  seconds busy{0};  // times the share of the bottleneck in use
  std::uint64_t pages_swapped = 0;
};

class workload : detail::pinned {
 public:
  workload() = default;
  virtual ~workload() = default;

  virtual void task() = 0;
  // For the observer only: no pool is told.
  [[nodiscard]] virtual resource_use use() const = 0;
  [[nodiscard]] virtual std::string bottleneck() const = 0;
};

[[nodiscard]] std::unique_ptr<workload> cpu_workload(const workload_options& options);
[[nodiscard]] std::unique_ptr<workload> memory_workload(const workload_options& options);
[[nodiscard]] std::unique_ptr<workload> disk_workload(const workload_options& options);
[[nodiscard]] std::unique_ptr<workload> network_workload(const workload_options& options);
[[nodiscard]] std::unique_ptr<workload> lock_workload(const workload_options& options);

}  // namespace flyball::workloads

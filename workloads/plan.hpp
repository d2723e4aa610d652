// What happens in one run, and when. Times count from its start.
#pragma once

#include <cstddef>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "workload.hpp"

namespace flyball::workloads {

struct time_span {
  seconds from{0};
  seconds to{0};

  [[nodiscard]] bool contains(seconds time) const { return from <= time && time < to; }
};

// Starts with `on`, and repeats.
struct rhythm {
  seconds on{0};
  seconds off{0};

  [[nodiscard]] bool is_on(seconds time) const;
};

struct workload_switch {
  seconds at{0};
  workload_options to;
};

struct plan {
  seconds length{0};
  workload_options load;
  std::optional<std::size_t> threads{};  // empty: tuned
  std::filesystem::path trace_file{};

  std::optional<workload_switch> change{};
  std::optional<time_span> competitor{};  // a process with a fixed number of threads
  std::size_t competitor_threads = 8;
  std::optional<time_span> second_instance{};
  std::optional<rhythm> pauses{};  // the process is stopped while this is off
  std::optional<rhythm> bursts{};  // no events arrive while this is off
};

struct phase {
  time_span when;
  std::string what;
};

// The run, cut wherever the workload or the company changes.
[[nodiscard]] std::vector<phase> phases_of(const plan& run);

// Both throw std::invalid_argument listing the names that there are.
[[nodiscard]] std::unique_ptr<workload> make_workload(const workload_options& options);
// `load.name` is a workload, or a scenario that restages a section of the TCC paper.
[[nodiscard]] plan plan_named(const workload_options& load, seconds length);

[[nodiscard]] std::string workload_names();
[[nodiscard]] std::string scenario_names();

}  // namespace flyball::workloads

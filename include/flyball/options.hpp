// Everything about a pool that can be set. Nothing has to be.
//
//   flyball::pool pool({.max_threads = 64, .name = "enrich"});
//
// Later releases add fields at the end only. Callbacks may be called from any of the pool's threads
// and must be thread-safe; an exception from one is treated like a task's. A slow one holds up no
// timer and no other worker, and any may call shutdown().
#pragma once

#include <cstddef>
#include <exception>
#include <filesystem>
#include <functional>
#include <string>
#include <string_view>

#include <flyball/decision.hpp>
#include <flyball/destination.hpp>
#include <flyball/idle_timeout.hpp>
#include <flyball/tuning.hpp>

namespace flyball {

struct options {
  // Bounds on the limit, from 1 to 100,000; equal bounds make a fixed pool. Threads start on
  // demand, `min_threads` of them never retire, and there are never more than `max_threads`
  // workers, counting those that are still closing their `per_worker` values.
  std::size_t min_threads = 1;
  std::size_t max_threads = 1024;
  // Tasks that may wait, at 64 bytes each. More rides out longer stalls of the producer. As many
  // again may wait for their destinations.
  std::size_t queue_capacity = 65536;

  // For thread names (Linux keeps 15 bytes), the trace and the metrics.
  std::string name = "flyball";
  flyball::tuning tuning{};
  // When spare threads retire.
  idle_options idle{};
  // Binds each worker to one processor, filling cores before their sibling threads. Helps tasks
  // that compute on an otherwise idle machine, and hurts most others.
  bool pin_threads = false;

  // Starts from the limit saved here, and saves what it learns. A bad file costs only a warning.
  std::filesystem::path state_file{};
  // Writes each decision, and a sample at least every second, as JSON Lines. An existing
  // file is replaced.
  std::filesystem::path trace_file{};

  // Takes each error that no future or group delivers, in place of wait().
  std::function<void(std::exception_ptr)> on_error{};
  // Takes what would otherwise be written to standard error.
  std::function<void(std::string_view)> on_warning{};
  // Called in order, one at a time. While 10,000 decisions wait for it, further ones are dropped.
  std::function<void(const decision&)> on_decision{};
  // Run on each worker before its first task and after its last. The number is below
  // `max_threads`, and no two live workers share it.
  std::function<void(std::size_t)> on_worker_start{};
  std::function<void(std::size_t)> on_worker_stop{};

  // For tasks that compute in child processes: the processor time that those have used so far. The
  // pool then knows when the cores are full. Called often, and the tuning waits for it.
  std::function<seconds()> child_cpu_time{};

  // The limit to start at, clamped to the bounds; 0 leaves it to the pool. A good guess saves the
  // climb, and one that is too high overloads the service at first. A limit saved in `state_file`
  // wins over it.
  std::size_t initial_threads = 0;

  // The bytes of each thread's stack, from 64 KiB to 16 GiB; 0 leaves it to the system (usually
  // `ulimit -s`). Less lets more threads fit under `ulimit -v`, and more allows deeper recursion.
  std::size_t stack_size = 0;

  // How many tasks may start, with or without a destination. The limit is tuned beneath it.
  rate_limit rate{};
  destination_options each_destination{};
};

}  // namespace flyball

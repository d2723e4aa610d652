// Pools at one moment.
#pragma once

#include <cstddef>
#include <cstdint>

#include <flyball/decision.hpp>

namespace flyball {

// The counts are exact once the pool is idle, and may trail by a task per thread while it works.
struct stats {
  std::size_t limit = 0;    // tasks that may run at once
  std::size_t threads = 0;  // live workers, busy or asleep
  std::size_t queued = 0;
  std::uint64_t succeeded = 0;
  std::uint64_t failed = 0;     // threw, or called this_task::fail(), bad_item() or overloaded()
  std::uint64_t cancelled = 0;  // never started, or cut short by a cancel
  std::size_t running = 0;      // tasks that count against the limit
  std::size_t blocked = 0;      // tasks that do not: waiting for other tasks, or stuck
  std::uint64_t threads_started = 0;
  control_state state = control_state::steady;
  bool held = false;  // no task may start just now, for a retry-after or a quota
  // Successes per second, lately. Those without a destination count only while the pool tunes.
  double throughput = 0;
};

// Of a resource_pool.
struct resource_stats {
  std::size_t leased = 0;
  std::size_t idle = 0;
  std::size_t waiting = 0;  // callers of acquire()
  std::uint64_t opened = 0;
  std::uint64_t expired = 0;    // closed for being idle
  std::uint64_t discarded = 0;  // closed for being broken
};

}  // namespace flyball

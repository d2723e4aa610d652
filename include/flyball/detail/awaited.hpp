// Work of a pool as someone who waits for it sees it.
#pragma once

#include <chrono>
#include <cstdint>

#include <flyball/detail/pinned.hpp>

namespace flyball::detail {

class worker;

// One run of one task, among all pools.
enum class task_id : std::uint64_t { none };  // NOLINT(performance-enum-size)
// All that one stop token cancels, also while that token has yet to be made: a pool's plain tasks,
// a group's or a stream's, or a task with a token of its own, and the futures that those run in
// place.
enum class scope_id : std::uint64_t { none };  // NOLINT(performance-enum-size)

// What some pool's end has done to a task, or to work that the task waited for, without an
// exception of its own to say so. It is passed up from waiter to waiter, so that a stream can tell.
enum class shutdown_effect : std::uint8_t {
  none,
  denied_retry,  // its failure is the last only because of a drain
  cut_short,     // it may have returned early
};

class awaited : pinned {
 public:
  awaited() = default;
  virtual ~awaited() = default;

  // As in task_frame::part_of.
  [[nodiscard]] virtual const void* identity() const { return this; }
  // As its parts are known to the dispatcher. Unlike a group, it outlives a cancel that is under
  // way.
  [[nodiscard]] virtual const void* whole() const { return this; }
  // These two are called under the scheduler's locks.
  [[nodiscard]] virtual bool over() const = 0;
  [[nodiscard]] virtual bool has_unstarted() = 0;
  // Runs one such piece inside the worker's present task. Returns whether there was one.
  virtual bool run_unstarted(worker& self) = 0;
  // The same for a piece that waits for its destination.
  virtual bool run_destined(worker& self);
  // Until it is over, or, if `helping`, has a piece to start.
  virtual void sleep_until(std::chrono::steady_clock::time_point deadline, bool helping) = 0;
  // The pool has stopped: cancels what has not started.
  virtual void cut_off() noexcept = 0;
};

}  // namespace flyball::detail

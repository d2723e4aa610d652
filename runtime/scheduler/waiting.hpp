// How a thread waits for work of a pool, so that no wait can hang for want of a thread.
//
//   an outside thread      sleeps
//   a task of that pool    runs the awaited work itself, when the limit gives it a turn, and
//                          otherwise sleeps outside the limit
//   a task of another      sleeps in its slot, as that pool is its bottleneck. If pools wait for
//                          one another in a circle and all slots are taken by such sleepers, one of
//                          them gets a stand-in; with no thread to spare, the waiter runs the
//                          awaited work as a guest.
#pragma once

#include <cstdint>
#include <memory>
#include <optional>

#include <flyball/detail/awaited.hpp>

#include "scheduler/presence.hpp"
#include "scheduler/spin.hpp"

namespace flyball::detail {

class scheduler;
class worker;

// Returns whether it is over. Only a wait without a deadline runs work.
bool await(scheduler& target, awaited& what, clock::time_point deadline = clock::time_point::max());

// The calling thread as one of another pool's workers.
class visit {
 public:
  explicit visit(worker& guest);
  visit(const visit&) = delete;
  visit(visit&&) = delete;
  visit& operator=(const visit&) = delete;
  visit& operator=(visit&&) = delete;
  ~visit();

 private:
  worker* guest_;
  worker* home_;
  presence present_;
};

// Makes it known that the calling task waits for another pool. On any other thread it does nothing.
class foreign_wait {
 public:
  // `what`, if given, tells when the wait is over though the thread has yet to wake.
  explicit foreign_wait(scheduler& target, const awaited* what = nullptr);
  foreign_wait(const foreign_wait&) = delete;
  foreign_wait(foreign_wait&&) = delete;
  foreign_wait& operator=(const foreign_wait&) = delete;
  foreign_wait& operator=(foreign_wait&&) = delete;
  ~foreign_wait();

  [[nodiscard]] scheduler& target() const { return *target_; }
  // When to ask one of the next two again.
  [[nodiscard]] clock::time_point next_look() const;
  // Whether the target cannot move, and is waiting for the caller's pool.
  [[nodiscard]] bool closes_a_circle() const;
  // Gives a jammed target a stand-in, or else, with `may_visit`, returns a worker for a visit.
  [[nodiscard]] worker* break_jam(bool may_visit);

 private:
  class register_of_waits;
  friend void forget_waits_after_fork();

  scheduler* target_;
  const awaited* what_;
  worker* waiter_ = nullptr;
  clock::time_point began_ = clock::now();
  // Since when the target has stood still, and how many tasks it had started by then.
  std::optional<clock::time_point> still_since_;
  std::uint64_t started_then_ = 0;
};

// In the child, where the threads that were waiting do not exist.
void forget_waits_after_fork();

}  // namespace flyball::detail

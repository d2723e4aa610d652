// Tasks that wait for other pools. If pools wait for one another in a circle and all slots of one
// are taken by such sleepers, one of those gets a stand-in. If that pool has no thread to spare and
// the wait could never end, the waiter runs the awaited work as a guest.
#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include <flyball/detail/awaited.hpp>
#include <flyball/detail/pinned.hpp>

#include "scheduler/pool_entry.hpp"
#include "scheduler/spin.hpp"

namespace flyball::detail {

class scheduler;

// The calling thread as one of another pool's workers.
class guest_visit : pinned {
 public:
  explicit guest_visit(worker& guest);
  ~guest_visit();

 private:
  worker* guest_;
  worker* home_;
  pool_entry present_;
};

struct wait_terms {
  // What it needs to end, as in task_frame::part_of. The target itself stands for all its tasks.
  const void* needs = nullptr;
  // Tells when the wait is over though the thread has yet to wake.
  const awaited* what = nullptr;
  bool timed = false;
};

// Makes it known that the calling task waits for another pool. On any other thread it does nothing.
class foreign_wait : pinned {
 public:
  foreign_wait(scheduler& target, wait_terms terms);
  ~foreign_wait();

  // When to ask one of the next three again. Whoever completes a jam usually sees it at once.
  [[nodiscard]] clock::time_point next_look() const { return next_poll(began_); }
  // Whether the target cannot move, and is waiting for the caller's pool.
  [[nodiscard]] bool closes_a_circle() const;
  // Whether some task of the target cannot end before the calling one does.
  [[nodiscard]] bool holds_target_up() const;
  // Gives a jammed target a stand-in, or else, with `may_visit`, returns a worker for a visit.
  [[nodiscard]] worker* break_jam(bool may_visit);

 private:
  class register_of_waits;
  friend void forget_waits_after_fork();

  scheduler* target_;
  wait_terms terms_;
  worker* waiter_ = nullptr;
  std::vector<const void*> delays_;  // all that the waiting task is a part of
  clock::time_point began_ = clock::now();
  // Since when the target has stood still, and how many tasks it had started by then.
  std::optional<clock::time_point> still_since_;
  std::uint64_t started_then_ = 0;
};

// In the child, where the threads that were waiting do not exist.
void forget_waits_after_fork();

}  // namespace flyball::detail

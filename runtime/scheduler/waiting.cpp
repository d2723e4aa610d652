#include "scheduler/waiting.hpp"

#include <algorithm>

#include "scheduler/foreign_wait.hpp"
#include "scheduler/scheduler.hpp"

namespace flyball::detail {
namespace {

// Work that waits for a destination is left to other threads, as long as there are any.
void sleep_or_run_destined(worker& self, awaited& what) {
  scheduler& pool = self.owner();
  for (const clock::time_point began = clock::now(); !what.over() && !what.has_unstarted();) {
    if (!pool.workers().lacks_threads() || !what.run_destined(self))
      what.sleep_until(next_poll(began), true);
  }
}

bool await_in_own_task(worker& self, awaited& what, clock::time_point deadline) {
  if (deadline != clock::time_point::max()) {
    const blocking_scope stand_in;
    what.sleep_until(deadline, false);
    return what.over();
  }
  while (!what.over()) {
    if (self.has_turn() && what.run_unstarted(self)) continue;
    if (self.owner().stopped()) what.cut_off();
    if (!what.has_unstarted()) {
      self.linger([&what] { return what.over(); });
      if (what.over()) break;
      const blocking_scope stand_in;
      if (self.owner().destinations().in_use()) {
        sleep_or_run_destined(self, what);
      } else {
        what.sleep_until(deadline, true);
      }
    } else if (const turn mine(self, [&what] { return what.has_unstarted(); }); mine) {
      what.run_unstarted(self);
    }
  }
  return true;
}

bool run_as_guest(worker& guest, awaited& what) {
  const guest_visit abroad(guest);
  if (what.run_unstarted(guest)) return true;
  if (!guest.owner().destinations().in_use()) return false;
  const blocking_scope off_the_limit;
  return what.run_destined(guest);
}

bool await_in_other_task(worker& self, scheduler& target, awaited& what,
                         clock::time_point deadline) {
  const bool timed = deadline != clock::time_point::max();
  foreign_wait waiting(target, {.needs = what.identity(), .what = &what, .timed = timed});
  bool left_destination = false;
  while (!what.over() && clock::now() < deadline) {
    // What the other pool waits for may need this task's slot at its destination.
    if (!left_destination && self.owner().destinations().in_use() && waiting.closes_a_circle()) {
      self.leave_destination();
      left_destination = true;
    }
    const bool may_help = what.has_unstarted() || target.destinations().in_use();
    worker* const guest = waiting.break_jam(!timed && may_help);
    if (guest == nullptr || !run_as_guest(*guest, what))
      what.sleep_until(std::min(deadline, waiting.next_look()), false);
  }
  if (left_destination) self.rejoin_destination();
  return what.over();
}

}  // namespace

bool awaited::run_destined(worker& self) {
  return self.owner().destinations().run_part_of(whole(), self);
}

bool await(scheduler& target, awaited& what, clock::time_point deadline) {
  // The thread that is emptying the queue may be this one, further up its stack.
  if (target.stopped()) what.cut_off();
  worker* const self = worker::current();
  if (self == nullptr) {
    what.sleep_until(deadline, false);
    return what.over();
  }
  return &self->owner() == &target ? await_in_own_task(*self, what, deadline)
                                   : await_in_other_task(*self, target, what, deadline);
}

}  // namespace flyball::detail

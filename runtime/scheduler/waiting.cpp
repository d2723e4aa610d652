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
    if (!pool.workers().lacks_threads() || !pool.destinations().run_part_of(what.whole(), self))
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

bool await_in_other_task(scheduler& target, awaited& what, clock::time_point deadline) {
  const bool timed = deadline != clock::time_point::max();
  foreign_wait waiting(target, {.needs = what.identity(), .what = &what, .timed = timed});
  while (!what.over() && clock::now() < deadline) {
    if (worker* const guest = waiting.break_jam(!timed && what.has_unstarted())) {
      const guest_visit abroad(*guest);
      what.run_unstarted(*guest);
    } else {
      what.sleep_until(std::min(deadline, waiting.next_look()), false);
    }
  }
  return what.over();
}

}  // namespace

bool await(scheduler& target, awaited& what, clock::time_point deadline) {
  // The thread that is emptying the queue may be this one, further up its stack.
  if (target.stopped()) what.cut_off();
  worker* const self = worker::current();
  if (self == nullptr) {
    what.sleep_until(deadline, false);
    return what.over();
  }
  return &self->owner() == &target ? await_in_own_task(*self, what, deadline)
                                   : await_in_other_task(target, what, deadline);
}

}  // namespace flyball::detail

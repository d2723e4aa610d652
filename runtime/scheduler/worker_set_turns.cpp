// Slots for tasks that run awaited work themselves, and for guests from other pools.
#include <algorithm>
#include <chrono>
#include <utility>

#include "scheduler/scheduler.hpp"
#include "scheduler/worker_set.hpp"

namespace flyball::detail {

bool worker_set::await_turn(worker& self, const std::function<bool()>& still_wanted,
                            clock::duration task_time) {
  const clock::duration patience =
      std::max<clock::duration>(std::chrono::milliseconds(250), 4 * task_time);
  worker::post& duty = self.duty();
  const clock::time_point began = clock::now();
  std::uint64_t ended = ended_besides(self);
  lock guard(mutex_);
  duty.overtakes = duty.overtakes && duty.others_had_ended.value_or(ended) == ended;
  duty.others_had_ended = ended;
  if (duty.overtakes && !suspended() && line_.empty()) {
    put_on_limit(self);
    republish_and_wake(std::move(guard));
    return true;
  }
  take_off_limit(self);
  duty.in_line = true;
  line_.push_back(&self);
  republish_and_wake(std::move(guard));
  guard = lock(mutex_);
  std::uint64_t ended_before = ended;
  for (clock::time_point moved_at = began; duty.in_line && !count().stopped() && still_wanted();) {
    if (line_.front() != &self || suspended() || ended != std::exchange(ended_before, ended))
      moved_at = clock::now();
    if (clock::now() - moved_at < patience) {
      duty.bell.wait_until(guard, next_poll(began));
      if (!duty.in_line || line_.front() != &self) continue;
      guard.unlock();
      ended = ended_besides(self);
      guard.lock();
    } else {
      duty.overtakes = true;
      duty.others_had_ended = ended;
      give_turn(self);
    }
  }
  const bool served = !std::exchange(duty.in_line, false);
  if (!served) std::erase(line_, &self);
  const bool watch = needs_tuner();
  republish_and_wake(std::move(guard));
  if (watch) owner_->steering().look_now();
  return served;
}

std::uint64_t worker_set::ended_besides(const worker& self) const {
  std::uint64_t total = 0;
  for_each_worker(
      [&](const worker& one) { total += &one != &self ? one.succeeded() + one.failed() : 0; });
  return total;
}

void worker_set::give_turn(worker& next) {
  line_.pop_front();
  put_on_limit(next);
  next.duty().in_line = false;
  bump(next.duty().wakes);
  next.duty().bell.notify_one();
}

// They have their threads, and finishing what was begun comes before beginning more.
void worker_set::give_turns() {
  while (!line_.empty() && !suspended() && count().active() < limit_) {
    give_turn(*line_.front());
    // Its start may use up the rate.
    if (owner_->rate().limits()) break;
  }
  if (count().stopped()) {
    for (worker* waiting : line_) waiting->duty().bell.notify_one();
  }
  if (line_.empty() == count().has_line())
    adjust(line_.empty() ? 0 : worker_counts::line_flag,
           line_.empty() ? worker_counts::line_flag : 0);
}

bool worker_set::is_full() const {
  const lock guard(mutex_);
  const worker_counts now = count();
  return !suspended() && now.searching() == 0 && now.active() >= now.slots();
}

bool worker_set::lacks_threads() const {
  const lock guard(mutex_);
  return !suspended() && count().slots() == 0;
}

bool worker_set::stands_still(std::size_t sleepers_in_slots) const {
  const lock guard(mutex_);
  const worker_counts now = count();
  return !suspended() && starting_ + leaving_ == 0 && now.active() <= sleepers_in_slots &&
         (now.active() >= now.slots() || owner_->queue().empty());
}

bool worker_set::has_few_blocked() const {
  const lock guard(mutex_);
  return excused_ < limit_ + starting_;
}

worker* worker_set::lend_slot(worker* sleeper, bool may_visit) {
  lock guard(mutex_);
  const bool has_stand_in = sleeper != nullptr && (!sleepers_.empty() || threads_ < max_threads_);
  if (suspended() || (!has_stand_in && !may_visit)) return nullptr;
  worker* const guest = has_stand_in ? nullptr : &vacant_worker(true);
  if (sleeper != nullptr) take_off_limit(*sleeper);
  if (guest != nullptr) {
    guest->duty().now = phase::awake;
    bump(guest->duty().wakes);
    ++guests_;
    adjust(worker_counts::one_active, 0);
  }
  republish_and_wake(std::move(guard));
  return guest;
}

void worker_set::see_off(worker& guest) {
  lock guard(mutex_);
  put_on_limit(guest);
  adjust(0, worker_counts::one_active);
  guest.duty().now = phase::vacant;
  --guests_;
  tell_idle_waiters();
  republish_and_wake(std::move(guard));
}

}  // namespace flyball::detail

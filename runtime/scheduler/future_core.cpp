#include <flyball/detail/future_state.hpp>

#include <optional>
#include <utility>

#include <flyball/errors.hpp>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

future_core::future_core(scheduler& owner)
    : owner_(&owner), pool_(owner.weak_from_this()), process_(process_generation()) {}

void future_core::run() {
  worker& self = *worker::current();
  if (claimed_.exchange(true, std::memory_order_acq_rel)) {
    self.frame().booked = true;
    return;
  }
  try {
    compute();
  } catch (...) {
    this_task::fail();
    error_ = std::current_exception();
    errors_ = self.owner().errors();
  }
  self.book();
  finish();
}

bool future_core::cancel() noexcept {
  if (claimed_.exchange(true, std::memory_order_acq_rel)) return false;
  if (const auto pool = pool_.lock()) pool->count_cancelled(1);
  cancelled_ = true;
  finish();
  return true;
}

void future_core::finish() noexcept {
  drop_body();
  // Partner: the acquire in ready(), and the other changes of the flags.
  const unsigned before = flags_.fetch_or(done, std::memory_order_acq_rel);
  if ((before & abandoned) != 0) report_lost_error();
  if ((before & awaited) != 0) {
    {
      const std::lock_guard guard(mutex_);
    }
    finished_.notify_all();
    if (worker* self = worker::current()) self->note_handoff();
  }
}

void future_core::abandon() noexcept {
  if ((flags_.fetch_or(abandoned, std::memory_order_acq_rel) & done) != 0) report_lost_error();
}

void future_core::report_lost_error() noexcept {
  if (error_ && process_ == process_generation()) errors_->report(std::exchange(error_, nullptr));
}

void future_core::wait() {
  worker* self = worker::current();
  if (self != nullptr && &self->owner() == owner_ && !claimed()) {
    task mine([this] { run(); });
    self->run_nested(mine);
    // Or deep recursion would fill the queue with tickets for work that is done.
    self->reader().home->drop_spent();
  }
  static_cast<void>(wait_for(seconds::max()));
}

bool future_core::wait_for(seconds timeout) {
  // Enough for a searching worker to run a tiny task. One that must first wake up may be waiting
  // for this very core, so it gets the core instead.
  constexpr seconds longest_spin = std::chrono::microseconds(2);
  if (ready()) return true;
  require_generation(process_);
  if (timeout <= seconds(0)) return false;
  const clock::time_point deadline = deadline_after(timeout);
  const auto pool = pool_.lock();
  const bool waking = pool && pool->workers().is_waking();
  if (waking) std::this_thread::yield();
  const seconds spin = waking ? seconds(0) : longest_spin;
  for (const auto until = std::min(deadline, deadline_after(spin)); clock::now() < until; relax()) {
    if (ready()) return true;
  }
  std::optional<blocking_scope> stand_in;
  if (const worker* self = worker::current(); self != nullptr && &self->owner() == owner_)
    stand_in.emplace();
  std::unique_lock guard(mutex_);
  flags_.fetch_or(awaited, std::memory_order_acq_rel);
  return finished_.wait_until(guard, deadline, [this] { return ready(); });
}

void future_core::deliver() {
  if (cancelled_) throw task_cancelled();
  if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
}

}  // namespace flyball::detail

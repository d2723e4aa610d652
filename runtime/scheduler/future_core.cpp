#include <flyball/detail/future_state.hpp>

#include <optional>
#include <utility>

#include <flyball/errors.hpp>

#include "scheduler/scheduler.hpp"
#include "scheduler/waiting.hpp"

namespace flyball::detail {

future_core::future_core(scheduler& owner, origin from)
    : owner_(&owner),
      pool_(owner.weak_from_this()),
      process_(process_generation()),
      origin_(from),
      maker_(worker::current()) {
  if (maker_ == nullptr || maker_->scope() == &owner.stop_token()) return;
  scope_ = *maker_->scope();
  if (from == origin::ticket) stop_ = std::stop_source();
}

bool future_core::is_in_scope_of(const worker* self) const {
  return scope_ != std::stop_token() && self != nullptr && scope_ == *self->scope();
}

void future_core::run() {
  worker& self = *worker::current();
  if (claim()) {
    execute(self);
  } else {
    self.skip_ticket();
  }
}

bool future_core::run_unstarted(worker& self) {
  if (claimed() || !claim()) return false;
  self.in_nested_frame([&] { execute(self); });
  // Or deep recursion would fill the queue with tickets for work that is done.
  self.drop_spent(true);
  return true;
}

void future_core::execute(worker& self) {
  self.frame().part_of = static_cast<awaited*>(this);
  const task_frame* const waiter = self.frame().outer;
  if (scope_ == std::stop_token()) {
    compute_as_task(self);
  } else if (waiter != nullptr && waiter->stop != nullptr && *waiter->stop == scope_) {
    self.frame().stop = waiter->stop;
    compute_as_task(self);
  } else {
    const std::stop_token own = stop_.get_token();
    const std::stop_callback with_pool(self.owner().stop_token(), [this] { stop_.request_stop(); });
    self.frame().stop = &own;
    compute_as_task(self);
    self.frame().stop = nullptr;
  }
  self.book();
  handover();
  finish();
}

void future_core::compute_as_task(worker& self) noexcept {
  try {
    compute();
  } catch (...) {
    error_ = std::current_exception();
    if (self.fail_by_exception()) errors_ = self.owner().errors();
  }
  effect_ = self.effect_of_shutdown(error_ != nullptr);
}

void future_core::settle(const std::shared_ptr<error_box>& errors,
                         shutdown_effect effect) noexcept {
  if (!claim()) return;
  effect_ = effect;
  try {
    compute();
  } catch (...) {
    error_ = std::current_exception();
    errors_ = errors;
  }
  finish();
}

bool future_core::cancel_as(fate how) noexcept {
  if (!claim()) return false;
  fate_ = how;
  const auto pool = process_ == process_generation() ? pool_.lock() : nullptr;
  if (!pool) {
    finish();
    return true;
  }
  pool->count_cancelled(1);
  if (origin_ == origin::ticket && how == fate::cancelled) pool->queue().count_spent(1);
  handover();
  const presence present(*pool->errors());
  finish();
  pool->tidy();
  return true;
}

void future_core::finish() noexcept {
  drop_body();
  // Partner: the acquire in ready(), and the other changes of the flags.
  const unsigned before = flags_.fetch_or(done, std::memory_order_acq_rel);
  if ((before & abandoned) != 0) report_lost_error();
  if ((before & has_sleeper) != 0) {
    wake_sleeper();
    if (worker* self = worker::current()) self->note_handoff();
  }
}

void future_core::wake_sleeper() {
  {
    const std::lock_guard guard(bell_->mutex);
  }
  bell_->changed.notify_all();
}

void future_core::offer_attempt(bool offered) noexcept {
  if (!offered) {
    flags_.fetch_and(~on_offer, std::memory_order_acq_rel);
  } else if ((flags_.fetch_or(on_offer, std::memory_order_acq_rel) & has_sleeper) != 0) {
    wake_sleeper();
  }
}

bool future_core::has_unstarted() {
  return !claimed() && (origin_ == origin::ticket || (flags_.load() & on_offer) != 0);
}

// A cancel is unwinding the task that submitted it, whose stack this one may be using.
bool future_core::is_dropped_by_cancel() const {
  const worker* const self = worker::current();
  if (self == nullptr || self != maker_ || std::uncaught_exceptions() == 0 ||
      self->is_within(*this))
    return false;
  const bool pool_stopped = self->owner().stopped();
  return is_in_scope_of(self) ? pool_stopped || scope_.stop_requested()
                              : pool_stopped && &self->owner() == owner_;
}

void future_core::abandon() noexcept {
  if (is_dropped_by_cancel()) wait();
  if ((flags_.fetch_or(abandoned, std::memory_order_acq_rel) & done) != 0) report_lost_error();
}

void future_core::report_lost_error() noexcept {
  if (error_ && errors_ && process_ == process_generation())
    errors_->report(std::exchange(error_, nullptr));
}

void future_core::wait() {
  if (!ready() && !runs_in_place()) static_cast<void>(wait_for(seconds::max()));
  if (effect_ != shutdown_effect::none) worker::pass_up(effect_);
}

bool future_core::runs_in_place() {
  worker* const self = worker::current();
  return origin_ == origin::ticket && self != nullptr && &self->owner() == owner_ &&
         !(is_in_scope_of(self) && self->stop_token().stop_requested()) && self->has_turn() &&
         run_unstarted(*self);
}

bool future_core::wait_for(seconds timeout) {
  // Enough for a searching worker to run a tiny task. One that must first wake up may be waiting
  // for this very core, so it gets the core instead.
  constexpr seconds longest_spin = std::chrono::microseconds(2);
  if (ready()) return true;
  require_generation(process_);
  worker* const self = worker::current();
  const std::stop_callback with_waiter(
      is_in_scope_of(self) ? self->stop_token() : std::stop_token(), [this] {
        if (!cancel()) stop_.request_stop();
      });
  if (timeout <= seconds(0)) return ready();
  const clock::time_point deadline = deadline_after(timeout);
  const auto pool = pool_.lock();
  const bool waking = pool && pool->workers().is_waking();
  if (waking) std::this_thread::yield();
  const seconds spin = waking ? seconds(0) : longest_spin;
  for (const auto until = std::min(deadline, deadline_after(spin)); clock::now() < until; relax()) {
    if (ready()) return true;
  }
  if (pool) return await(*pool, *this, deadline);
  sleep_until(deadline, false);
  return ready();
}

void future_core::sleep_until(clock::time_point deadline, bool helping) {
  std::call_once(bell_made_, [this] { bell_ = std::make_unique<bell>(); });
  std::unique_lock guard(bell_->mutex);
  flags_.fetch_or(has_sleeper, std::memory_order_acq_rel);
  bell_->changed.wait_until(guard, deadline,
                            [&] { return ready() || (helping && has_unstarted()); });
}

void future_core::deliver() {
  if (fate_ == fate::cut_off) throw cancelled_by_shutdown();
  if (fate_ == fate::cancelled) throw task_cancelled();
  if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
}

}  // namespace flyball::detail

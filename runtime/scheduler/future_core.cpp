#include <flyball/detail/future_state.hpp>

#include <condition_variable>
#include <exception>
#include <mutex>
#include <stop_token>
#include <thread>
#include <utility>

#include <flyball/errors.hpp>

#include "scheduler/scheduler.hpp"
#include "scheduler/waiting.hpp"

namespace flyball::detail {
namespace {

constexpr std::uint64_t scope_mask = (std::uint64_t{1} << 48U) - 1;

}  // namespace

// Most futures are never slept on or listened to, do not fail, and need no token of their own.
struct future_core::extras {
  explicit extras(bool can_stop) {
    if (can_stop) stop = std::stop_source();
  }

  std::mutex mutex;
  std::condition_variable changed;
  std::stop_source stop{std::nostopstate};  // passes its maker's cancel on
  std::exception_ptr error;
  std::shared_ptr<error_box> errors;  // set with an error that must not be lost
  // These two are under the mutex.
  std::shared_ptr<future_listener> listener;
  std::shared_ptr<scheduler> pool;  // for the listener, as the producer may let go first
};

future_core::future_core(scheduler& owner, origin from) noexcept
    : owner_(&owner), process_(process_generation()) {
  flags first = held_by_future | held_by_producer;
  if (from == origin::race) first |= of_race;
  if (worker* const self = worker::current()) {
    made_under_ = static_cast<std::uint64_t>(self->scope()) & scope_mask;
    made_by_ = static_cast<std::uint16_t>(self->number());
    if (self->can_stop_without(owner)) first |= scoped;
  }
  flags_.store(first, std::memory_order_relaxed);
}

future_core::~future_core() { delete extras_.load(std::memory_order_relaxed); }

void* future_core::operator new(std::size_t bytes) {  // NOLINT(*-new-delete-*): the sized one
  worker* const self = worker::current();
  void* const block = self != nullptr ? self->blocks().take(bytes) : nullptr;
  return block != nullptr ? block : ::operator new(bytes);
}

void future_core::operator delete(void* block, std::size_t bytes) noexcept {
  worker* const self = worker::current();
  if (self == nullptr || !self->blocks().keep(block, bytes)) ::operator delete(block);
}

future_core::extras& future_core::extra() {
  // Partner: the exchange below.
  extras* there = extras_.load(std::memory_order_acquire);
  if (there != nullptr) return *there;
  auto made = std::make_unique<extras>(is(scoped) && !is(of_race));
  return extras_.compare_exchange_strong(there, made.get()) ? *made.release() : *there;
}

// Partner of both: the other's change of the flags.
void future_core::release_as_future() noexcept {
  if ((flags_.load(std::memory_order_acquire) & held_by_producer) == 0 ||
      (flags_.fetch_sub(held_by_future, std::memory_order_acq_rel) & held_by_producer) == 0)
    delete this;
}

void future_core::release_as_producer() noexcept {
  flags now = flags_.load(std::memory_order_relaxed);
  do {
    for (spin_wait pause; (now & producer_must_stay) != 0; now = flags_.load()) pause();
  } while (!flags_.compare_exchange_weak(now, now - held_by_producer, std::memory_order_acq_rel));
  if ((now & held_by_future) == 0) delete this;
}

std::shared_ptr<scheduler> future_core::share_pool() noexcept {
  flags now = flags_.load();
  do {
    for (spin_wait pause; (now & producer_must_stay) != 0; now = flags_.load()) pause();
    if ((now & held_by_producer) == 0) return nullptr;
  } while (!flags_.compare_exchange_weak(now, now + producer_must_stay));
  std::shared_ptr<scheduler> pool = owner_->weak_from_this().lock();
  flags_ -= producer_must_stay;
  return pool;
}

void future_core::post(priority level) {
  std::unique_ptr<future_core, producer_hold> hold(this);
  worker* const self = owner_->own_worker();
  const auto add_fork = [&](fork_stack& forks) {
    fork_place_ = static_cast<std::uint16_t>(forks.add());
    forked_task& one = forks[fork_place_];
    one.future = this;
    one.future_maker = self->identify();
    one.work.set_stamp(0);
    return true;
  };
  bool forked = self != nullptr && level == priority::normal;
  while (forked && !owner_->post_fork(*self->reader().home, add_fork))
    forked = owner_->make_room_for_fork(*self);
  future_core& core = *hold.release();
  if (!forked) owner_->post(task(future_ticket(core)), level, when_full::wait);
}

void future_core::post(const destination& where) {
  flags_ |= destined;
  owner_->destinations().post(task(future_ticket(*this)), where, whole(),
                              dispatcher::entry::waits_for_room);
}

bool future_core::take_fork_back(worker& self) {
  lane& home = *self.reader().home;
  if (!home.has_forks()) return false;
  const std::lock_guard end(home.back_lock());
  fork_stack& forks = home.forks();
  if (fork_place_ >= forks.top() || forks[fork_place_].future != this || !claim()) return false;
  forks.remove(fork_place_);
  home.return_credit();
  return true;
}

bool future_core::was_made_under(scope_id scope) const {
  return made_under_ == (static_cast<std::uint64_t>(scope) & scope_mask);
}

bool future_core::is_in_scope_of(worker* self) const {
  return is(scoped) && self != nullptr && was_made_under(self->scope());
}

void future_core::run() {
  worker& self = *worker::current();
  if (claim()) {
    execute(self);
    finish_and_release();
  } else {
    if (is(destined)) {
      self.book_as_cancelled();
    } else {
      self.skip_ticket();
    }
    release_as_producer();
  }
}

bool future_core::run_unstarted(worker& self) {
  if (is(destined)) return false;
  if (take_fork_back(self)) {
    self.in_nested_frame([&] {
      execute(self);
      finish_and_release();
    });
    return true;
  }
  if (claimed() || !claim()) return false;
  self.in_nested_frame([&] {
    execute(self);
    finish();
  });
  // Or deep recursion would fill the queue with tickets for work that is done.
  self.drop_spent(true);
  return true;
}

inline void future_core::execute(worker& self) noexcept {
  task_frame& frame = self.frame();
  frame.part_of = static_cast<awaited*>(this);
  const bool within_scope = frame.outer != nullptr && was_made_under(frame.outer->scope);
  if (is(scoped) && !within_scope) {
    compute_with_own_token(self);
  } else {
    if (is(scoped)) {
      frame.scope = frame.outer->scope;
      frame.stop = frame.outer->stop;
      frame.local_group = frame.outer->local_group;
      frame.away_from_maker = frame.outer->away_from_maker;
    }
    compute_as_task(self);
  }
  self.book();
  handover();
}

void future_core::compute_with_own_token(worker& self) noexcept {
  std::stop_source* stop = nullptr;
  std::stop_token of_pool;
  try {
    stop = &extra().stop;
    of_pool = self.owner().unshared_stop_token();
  } catch (const std::bad_alloc&) {
    compute_as_task(self);
    return;
  }
  const std::stop_token own = stop->get_token();
  const std::stop_callback with_pool(std::move(of_pool), [stop] { stop->request_stop(); });
  self.frame().stop = &own;
  compute_as_task(self);
  self.frame().stop = nullptr;
}

inline void future_core::compute_as_task(worker& self) noexcept {
  try {
    compute();
    fate_ = fate::returned;
  } catch (...) {
    keep_error(self.fail_by_exception() ? self.owner().errors() : nullptr);
  }
  effect_ = self.effect_of_shutdown(fate_ != fate::returned);
}

void future_core::keep_error(const std::shared_ptr<error_box>& errors) noexcept {
  try {
    extra().errors = errors;
  } catch (const std::bad_alloc&) {
    fate_ = fate::lacked_memory;
  }
  if (fate_ != fate::lacked_memory) {
    extra().error = std::current_exception();
    fate_ = fate::threw;
  } else if (errors) {
    errors->report(std::current_exception());
  }
}

void future_core::settle(const std::shared_ptr<error_box>& errors,
                         shutdown_effect effect) noexcept {
  if (!claim()) return;
  effect_ = effect;
  try {
    compute();
    fate_ = fate::returned;
  } catch (...) {
    keep_error(errors);
  }
  finish();
}

bool future_core::cancel_as(fate how) noexcept {
  if (claimed()) return false;
  const auto pool = process_ == process_generation() ? share_pool() : nullptr;
  if (!claim()) return false;
  fate_ = how;
  if (!pool) {
    finish();
    return true;
  }
  pool->count_cancelled(1);
  if (!is(of_race | destined) && how == fate::cancelled) pool->queue().count_spent(1);
  if (is(destined) && how == fate::cancelled) pool->destinations().cancel(whole());
  handover();
  const pool_entry present(*pool->errors());
  finish();
  pool->tidy();
  return true;
}

inline void future_core::finish() noexcept {
  drop_body();
  announce_end();
}

// In one step, unless anything unusual has happened to it.
inline void future_core::finish_and_release() noexcept {
  drop_body();
  const flags kind = flags_.load(std::memory_order_relaxed) & scoped;
  flags usual = kind | taken | held_by_future | held_by_producer;
  if (flags_.compare_exchange_strong(usual, kind | taken | held_by_future | done)) return;
  announce_end();
  release_as_producer();
}

inline void future_core::announce_end() noexcept {
  // Partner: the acquire in ready(), and the other changes of the flags.
  const flags before = flags_.fetch_add(done, std::memory_order_acq_rel);
  if ((before & abandoned) != 0) report_lost_error();
  if ((before & has_sleeper) != 0) {
    wake_sleeper();
    if (worker* self = worker::current()) self->note_handoff();
  }
  // Last, as whoever it tells may destroy the future.
  if ((before & has_listener) != 0) tell_listener();
}

bool future_core::listen(std::shared_ptr<future_listener> listener) {
  if (ready()) return false;
  require_generation(process_);
  std::shared_ptr<scheduler> pool = share_pool();
  if (!pool) {  // another thread is just ending it
    sleep_until(clock::time_point::max(), false);
    return false;
  }
  extras& more = extra();
  const std::lock_guard guard(more.mutex);
  // Partner: announce_end().
  if ((flags_.fetch_or(has_listener, std::memory_order_acq_rel) & done) != 0) return false;
  more.listener.swap(listener);
  more.pool.swap(pool);
  return true;
}

void future_core::tell_listener() noexcept {
  if (process_ != process_generation()) return;
  extras& more = *extras_.load(std::memory_order_acquire);
  std::unique_lock guard(more.mutex);
  const std::shared_ptr<future_listener> listener = std::move(more.listener);
  const std::shared_ptr<scheduler> pool = std::move(more.pool);
  guard.unlock();
  listener->ended(*pool, cancelled());
}

void future_core::wake_sleeper() {
  extras& bell = *extras_.load(std::memory_order_acquire);
  {
    const std::lock_guard guard(bell.mutex);
    if (bell.listener && !ready()) bell.listener->offered();
  }
  bell.changed.notify_all();
}

void future_core::offer_attempt(bool offered) noexcept {
  if (!offered) {
    flags_.fetch_and(static_cast<flags>(~on_offer), std::memory_order_acq_rel);
  } else if ((flags_.fetch_or(on_offer, std::memory_order_acq_rel) &
              (has_sleeper | has_listener)) != 0) {
    wake_sleeper();
  }
}

bool future_core::has_unstarted() {
  return !claimed() && (!is(of_race | destined) || (flags_.load() & on_offer) != 0);
}

// A cancel is unwinding the task that submitted it, whose stack this one may be using.
bool future_core::is_dropped_by_cancel() const {
  worker* const self = worker::current();
  if (self == nullptr || made_under_ == 0 ||
      made_by_ != static_cast<std::uint16_t>(self->number()) || std::uncaught_exceptions() == 0 ||
      self->is_within(*this))
    return false;
  const bool pool_stopped = self->owner().stopped();
  return is_in_scope_of(self) ? pool_stopped || self->is_asked_to_stop()
                              : pool_stopped && &self->owner() == owner_;
}

void future_core::abandon() noexcept {
  if (is_dropped_by_cancel()) wait();
  if ((flags_.fetch_or(abandoned, std::memory_order_acq_rel) & done) != 0) report_lost_error();
}

void future_core::report_lost_error() noexcept {
  if (fate_ != fate::threw || process_ != process_generation()) return;
  if (extras& more = extra(); more.error && more.errors)
    more.errors->report(std::exchange(more.error, nullptr));
}

void future_core::wait() {
  if (!ready() && !runs_in_place()) static_cast<void>(wait_for(seconds::max()));
  if (effect_ != shutdown_effect::none) worker::pass_up(effect_);
}

inline bool future_core::runs_in_place() {
  worker* const self = worker::current();
  if (is(of_race) || self == nullptr || &self->owner() != owner_) return false;
  if (is_in_scope_of(self)) {
    self->frame().heeds_stop = true;
    if (self->is_asked_to_stop()) return false;
  }
  return self->has_turn() && future_core::run_unstarted(*self);
}

// The waiter has made the extras, so that this cannot fail in a stop callback.
void future_core::stop_with_maker() {
  if (!cancel()) extras_.load(std::memory_order_acquire)->stop.request_stop();
}

bool future_core::wait_for(seconds timeout) {
  // Enough for a searching worker to run a tiny task. One that must first wake up may be waiting
  // for this very core, so it gets the core instead.
  constexpr seconds longest_spin = std::chrono::microseconds(2);
  if (ready()) return true;
  require_generation(process_);
  worker* const self = worker::current();
  const bool in_scope = is_in_scope_of(self);
  if (in_scope) static_cast<void>(extra());
  const std::stop_callback with_waiter(in_scope ? self->stop_token() : std::stop_token(),
                                       [this] { stop_with_maker(); });
  if (timeout <= seconds(0)) return ready();
  const clock::time_point deadline = deadline_after(timeout);
  const auto pool = share_pool();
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
  extras& bell = extra();
  std::unique_lock guard(bell.mutex);
  flags_.fetch_or(has_sleeper, std::memory_order_acq_rel);
  bell.changed.wait_until(guard, deadline, [&] { return ready() || (helping && has_unstarted()); });
}

void future_core::throw_error() {
  if (fate_ == fate::cut_off) throw cancelled_by_shutdown();
  if (fate_ == fate::cancelled) throw task_cancelled();
  if (fate_ == fate::lacked_memory) throw std::bad_alloc();
  std::rethrow_exception(std::exchange(extra().error, nullptr));
}

}  // namespace flyball::detail

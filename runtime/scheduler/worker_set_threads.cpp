// How the worker set's threads begin and end.
#include <pthread.h>

#include <algorithm>
#include <chrono>
#include <string>
#include <system_error>
#include <utility>

#include "scheduler/scheduler.hpp"
#include "scheduler/worker_set.hpp"

namespace flyball::detail {

void worker_set::staff() {
  lock guard(mutex_);
  if (count().staffed() || count().closed()) return;
  worker& hired = enlist();
  try {
    launch(hired);
  } catch (const std::system_error& error) {
    discharge(hired);
    throw std::system_error(error.code(), "flyball: cannot start a thread, so the task is refused");
  } catch (...) {
    discharge(hired);
    throw;
  }
  confirm(hired);
  adjust(worker_counts::staffed_flag, 0);
  // Starts the timer thread. Once the system refuses workers, that would be too late.
  owner_->timers().set(unowned(), clock::time_point::max());
  const bool watch = needs_tuner() || !owner_->settings().trace_file.empty();
  guard.unlock();
  if (watch) owner_->steering().look_now();
}

worker& worker_set::vacant_worker(bool guest) {
  const auto vacant = std::ranges::find_if(workers_, [guest](worker& one) {
    return one.duty().now == phase::vacant && one.duty().guest == guest;
  });
  if (vacant != workers_.end()) return *vacant;
  worker& added = workers_.emplace_back(*owner_, guest ? 0 : numbers_given_);
  added.duty().guest = guest;
  added.duty().older = newest_worker_;
  newest_worker_ = &added;
  numbers_given_ += guest ? 0 : 1;
  return added;
}

worker& worker_set::enlist() {
  reap();
  worker& hired = vacant_worker(false);
  sleepers_.reserve(workers_.size());
  adjust(worker_counts::one_searcher, 0);
  hired.duty().now = phase::awake;
  bump(hired.duty().wakes);
  ++threads_;
  hired.duty().on_trial = true;
  ++on_trial_;
  return hired;
}

void worker_set::launch(worker& hired) {
  const auto body = [this, &hired] {
    arrive(hired);
    hired.run();
    depart(hired);
  };
  owner_->start_thread(thread_role::worker, "-" + std::to_string(hired.number()), body).release();
}

// By the thread or by its starter, whichever has the mutex first.
void worker_set::confirm(worker& hired) {
  if (!std::exchange(hired.duty().on_trial, false)) return;
  --on_trial_;
  ++threads_started_;
  if (const auto since = std::exchange(retiree_idle_since_, std::nullopt))
    retirement_.observe(clock::now() - *since);
}

void worker_set::discharge(worker& hired) {
  adjust(0, worker_counts::one_searcher);
  hired.duty().now = phase::vacant;
  --threads_;
  if (std::exchange(hired.duty().on_trial, false)) --on_trial_;
  tell_idle_waiters();
}

void worker_set::arrive(worker& self) {
  clockid_t cpu_clock = worker::post::no_clock;
  pthread_getcpuclockid(pthread_self(), &cpu_clock);
  const lock guard(mutex_);
  self.duty().thread = system_thread(pthread_self());
  self.duty().cpu_clock = cpu_clock;
  confirm(self);
}

bool worker_set::add_thread(lock& guard) {
  constexpr std::chrono::milliseconds before_next_try{250};
  // Those that are in their start hooks will want slots too.
  if (count().active() + starting_ >= limit_ + overdue_) return false;
  worker* hired = nullptr;
  try {
    hired = &enlist();
    guard.unlock();
    handover();
    launch(*hired);
  } catch (const std::exception& error) {
    if (!guard) guard.lock();
    if (hired != nullptr) discharge(*hired);
    capped_until_ = clock::now() + before_next_try;
    owner_->timers().set(unowned(), *capped_until_);
    publish_slots();
    if (!std::exchange(warned_of_cap_, true)) warn_of_cap(guard, error);
    return false;
  }
  guard.lock();
  confirm(*hired);
  unlock_and_alert_tuner(guard);
  return true;
}

void worker_set::warn_of_cap(lock& guard, const std::exception& error) {
  const std::string warning = "cannot start another thread (" + std::string(error.what()) +
                              "); carrying on with " + std::to_string(threads_);
  guard.unlock();
  owner_->notices().send(task([this, warning] { owner_->errors()->warn(warning); }));
  guard.lock();
}

void worker_set::step_aside(worker& self) {
  lock guard(mutex_);
  adjust(0, worker_counts::one_searching);
  take_off_limit(self);
  self.duty().starting = true;
  ++starting_;
  starts_due_ = clock::now() + start_time_;
  owner_->timers().set(unowned(), *starts_due_);
  tell_idle_waiters();
  publish_slots();
  if (!sleepers_.empty() || owner_->queue().size() > starting_)
    republish_and_wake(std::move(guard));
}

void worker_set::end_start(worker& one) {
  if (!std::exchange(one.duty().starting, false)) return;
  overdue_ = std::min(overdue_, --starting_);
  if (starting_ == overdue_) starts_due_.reset();
}

void worker_set::depart(worker& self) {
  constexpr std::chrono::milliseconds time_to_end{20};
  lock guard(mutex_);
  departed_.push_back(std::move(self.duty().thread));
  self.duty().cpu_clock = worker::post::no_clock;
  self.duty().now = phase::vacant;
  --leaving_;
  --threads_;
  const bool last_spare = !has_spares();
  if (dismissed_) {
    quiet_.notify_all();
  } else {
    owner_->timers().set(unowned(), clock::now() + time_to_end);
  }
  republish_and_wake(std::move(guard));
  if (last_spare) owner_->queue().trim();
}

// Never waits, as a thread's thread_local objects may be slow to destroy.
void worker_set::reap() {
  departed_.remove_if([](system_thread& one) { return one.try_join(); });
}

void worker_set::ring() noexcept {
  constexpr std::chrono::milliseconds between_joins{100};
  lock guard(mutex_);
  reap();
  publish_slots();
  if (starts_due_ && clock::now() >= *starts_due_) {
    starts_due_.reset();
    overdue_ = starting_;
    start_time_ *= 2;  // in case all hooks take that long
  }
  constexpr clock::time_point never = clock::time_point::max();
  clock::time_point next = std::min({capped_until_.value_or(never), asked_until_.value_or(never),
                                     paced_until_.value_or(never), starts_due_.value_or(never)});
  if (!departed_.empty()) next = std::min(next, clock::now() + between_joins);
  owner_->timers().set(unowned(), next);
  republish_and_wake(std::move(guard));
}

void worker_set::close(shutdown_mode mode) {
  lock guard(mutex_);
  const worker_counts now = count();
  const bool stops = mode == shutdown_mode::cancel && !now.stopped();
  // One step, so that whoever sees any effect of a cancel sees all of these.
  adjust(
      (now.closed() ? 0 : worker_counts::closed_flag) + (stops ? worker_counts::stopped_flag : 0),
      stops ? now.slots() * worker_counts::one_slot : 0);
  cancelled_ = cancelled_ || stops;
  paused_ = false;
  republish_and_wake(std::move(guard));
}

bool worker_set::is_held() const {
  const lock guard(mutex_);
  return (held_ || asked_until_ || paced_until_) && !paused_;
}

bool worker_set::is_paused() const {
  const lock guard(mutex_);
  return paused_;
}

bool worker_set::was_cancelled() const {
  const lock guard(mutex_);
  return cancelled_;
}

// The pool is being destroyed by one of its own tasks or hooks.
void worker_set::leave_caller_behind() {
  for (worker& one : workers_) {
    worker::post& duty = one.duty();
    if (&one != worker::current() && !duty.thread.is_this_thread()) continue;
    if (duty.thread.is_this_thread()) abandoned_ = 1;
    duty.thread.detach();
    if (duty.now != phase::awake) continue;
    end_start(one);
    take_off_limit(one);
    ++unawaited_;
  }
}

void worker_set::dismiss() {
  lock guard(mutex_);
  leave_caller_behind();
  republish_and_wake(std::move(guard));
  guard = lock(mutex_);
  ++idle_waiters_;
  quiet_.wait(guard, [this] { return dismissed_ || (starting_ == 0 && idle()); });
  dismissed_ = true;
  if (!count().stopped()) adjust(worker_counts::stopped_flag, 0);
  publish_slots();
  for (worker* sleeper : sleepers_) sleeper->duty().bell.notify_one();
  quiet_.notify_all();
  quiet_.wait(guard, [this] { return threads_ <= abandoned_; });
}

void worker_set::join_departed() {
  lock guard(mutex_);
  std::list<system_thread> last = std::exchange(departed_, {});
  guard.unlock();
  for (system_thread& one : last) one.join();
}

}  // namespace flyball::detail

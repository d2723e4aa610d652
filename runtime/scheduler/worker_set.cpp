#include "scheduler/worker_set.hpp"

#include <algorithm>
#include <stdexcept>
#include <string>
#include <thread>
#include <utility>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

worker_set::worker_set(scheduler& owner, const options& settings, std::size_t cores)
    : cores_(cores), owner_(&owner), retirement_(settings.idle) {
  set_bounds(settings.min_threads, settings.max_threads);
}

void worker_set::adjust(std::uint64_t add, std::uint64_t remove) {
  const clock::time_point now = clock::now();
  // The number of active workers changes only here.
  active_time_ += static_cast<double>(count().active()) * seconds(now - counted_until_);
  change(add, remove);
  counted_until_ = now;
}

bool worker_set::suspended() const {
  return paused_ || held_ || awaits_tuner_ || asked_until_ || paced_until_ || count().stopped();
}

// A slot is only offered if there is, or can be, a thread to fill it.
void worker_set::publish_slots() {
  if (capped_until_ && clock::now() >= *capped_until_) capped_until_.reset();
  if (asked_until_ && clock::now() >= *asked_until_) asked_until_.reset();
  if (paced_until_ && clock::now() >= *paced_until_) paced_until_.reset();
  give_turns();
  const std::size_t most = (capped_until_ ? threads_ : max_threads_ + abandoned_) + guests_;
  const std::size_t available = most - std::min(most, excused_ + leaving_);
  const std::size_t slots = suspended() ? 0 : std::min(limit_, available);
  if (const std::size_t old = count().slots(); slots != old) {
    adjust(slots * worker_counts::one_slot, old * worker_counts::one_slot);
  }
}

void worker_set::hold_until(clock::time_point until) {
  const lock guard(mutex_);
  if (asked_until_ >= until || !owner_->timers().set(unowned(), until)) return;
  asked_until_ = until;
  publish_slots();
}

void worker_set::follow_rate() {
  lock guard(mutex_);
  const clock::time_point allowed = owner_->rate().ready_at(1);
  const bool waits = allowed > clock::now() && owner_->timers().set(unowned(), allowed);
  paced_until_ = waits ? std::optional(allowed) : std::nullopt;
  republish_and_wake(std::move(guard));
}

// The tuner has something to learn, or to trace in detail, only while every slot is in use.
bool worker_set::needs_tuner() {
  const worker_counts now = count();
  const bool wanted = min_threads_ < max_threads_ || !owner_->settings().trace_file.empty();
  return wanted && now.active() > 0 && now.active() >= now.slots() &&
         !std::exchange(watched_, true);
}

void worker_set::wake_one() { wake(lock(mutex_)); }

void worker_set::unlock_and_alert_tuner(lock& guard) {
  const bool watch = needs_tuner();
  guard.unlock();
  if (watch) owner_->steering().look_now();
}

// While a thread was being refused, a worker may have gone to sleep and left the search to it.
void worker_set::wake(lock guard) {
  if (!count().needs_searcher() || (sleepers_.empty() && add_thread(guard))) return;
  if (sleepers_.empty() || !count().needs_searcher()) {
    unlock_and_alert_tuner(guard);
    return;
  }
  worker::post& sleeper = sleepers_.back()->duty();
  sleepers_.pop_back();
  adjust(worker_counts::one_searcher, 0);
  sleeper.now = phase::awake;
  sleeper.woken_at = counted_until_;
  bump(sleeper.wakes);
  waking_.store(true, std::memory_order_relaxed);
  const bool watch = needs_tuner();
  guard.unlock();
  handover();
  sleeper.bell.notify_one();
  if (watch) owner_->steering().look_now();
}

void worker_set::republish_and_wake(lock guard) {
  publish_slots();
  if (!count().staffed() || !count().needs_searcher()) return;
  guard.unlock();
  handover();
  if (owner_->queue().may_have_work()) wake_one();
}

bool worker_set::begin_search() {
  // More searchers would only take the cores from the producers.
  if (2 * count().searching() >= cores_) return false;
  change(worker_counts::one_searching, 0);
  return true;
}

void worker_set::found_work() {
  const worker_counts now = change(0, worker_counts::one_searching);
  if (now.needs_searcher() && owner_->queue().may_have_work()) wake_one();
}

bool worker_set::has_spares() const {
  return threads_ - on_trial_ - leaving_ > min_threads_ + abandoned_;
}

bool worker_set::has_too_many() const {
  return threads_ - on_trial_ - leaving_ >
         std::min(max_threads_, threads_to_keep_ + excused_) + abandoned_;
}

// For one that has just joined the sleepers, and may be woken meanwhile like any other.
bool worker_set::finds_work_after_all(worker& self, lock& guard) {
  if (!count().needs_searcher()) return false;
  guard.unlock();
  handover();
  const bool seen = owner_->queue().may_have_work();
  guard.lock();
  if (!seen || self.duty().now != phase::asleep || !count().needs_searcher()) return false;
  std::erase(sleepers_, &self);
  adjust(worker_counts::one_searcher, 0);
  self.duty().now = phase::awake;
  bump(self.duty().wakes);
  return true;
}

std::optional<clock::time_point> worker_set::sleep(worker& self, bool searching) {
  worker::post& duty = self.duty();
  lock guard(mutex_);
  end_start(self);
  duty.overtakes = false;
  put_on_limit(self);
  adjust(0, searching ? worker_counts::one_searcher : worker_counts::one_active);
  publish_slots();
  tell_idle_waiters();

  const clock::time_point since = counted_until_;
  duty.now = phase::asleep;
  sleepers_.insert(
      self.history() == worker::record::only_failed ? sleepers_.begin() : sleepers_.end(), &self);
  if (finds_work_after_all(self, guard)) {
    const clock::time_point now = counted_until_;
    unlock_and_alert_tuner(guard);
    self.wait_for_post();
    return now;
  }
  while (duty.now == phase::asleep) {
    const clock::time_point retire_at =
        deadline_after(retirement_.timeout() - (clock::now() - since));
    if (dismissed_ || has_too_many() || (has_spares() && clock::now() >= retire_at)) {
      std::erase(sleepers_, &self);
      duty.now = phase::leaving;
      ++leaving_;
      retiree_idle_since_ = since;
      publish_slots();
      return std::nullopt;
    }
    if (has_spares()) {
      duty.bell.wait_until(guard, retire_at);
    } else {
      duty.bell.wait(guard);
    }
  }
  waking_.store(false, std::memory_order_relaxed);
  return duty.woken_at;
}

bool worker_set::give_way(worker& self) {
  lock guard(mutex_);
  if (sleepers_.empty() || sleepers_.back()->history() != worker::record::succeeded ||
      !has_spares())
    return false;
  put_on_limit(self);
  adjust(0, worker_counts::one_active);
  self.duty().now = phase::leaving;
  ++leaving_;
  tell_idle_waiters();
  republish_and_wake(std::move(guard));
  return true;
}

void worker_set::take_off_limit(worker& one) {
  if (one.duty().excused.exchange(true, std::memory_order_relaxed)) return;
  ++excused_;
  adjust(0, worker_counts::one_active);
}

void worker_set::put_on_limit(worker& one) {
  if (!one.duty().excused.exchange(false, std::memory_order_relaxed)) return;
  --excused_;
  adjust(worker_counts::one_active, 0);
}

void worker_set::excuse(worker& self) {
  lock guard(mutex_);
  take_off_limit(self);
  republish_and_wake(std::move(guard));
}

void worker_set::readmit(worker& self) {
  lock guard(mutex_);
  put_on_limit(self);
  bump(self.duty().wakes);
  // If that is one too many, it is for its stand-in to give way.
  self.duty().overtakes = count().active() == limit_ + 1;
  self.duty().others_had_ended.reset();
  republish_and_wake(std::move(guard));
}

bool worker_set::has_others() const {
  const lock guard(mutex_);
  return max_threads_ > excused_ + 1;
}

std::size_t worker_set::max_threads() const {
  const lock guard(mutex_);
  return max_threads_;
}

void worker_set::set_paused(bool paused) {
  lock guard(mutex_);
  paused_ = paused;
  republish_and_wake(std::move(guard));
}

void worker_set::set_bounds(std::size_t min_threads, std::size_t max_threads) {
  if (min_threads < 1 || min_threads > max_threads || max_threads > most_threads) {
    throw std::invalid_argument("flyball: min_threads is " + std::to_string(min_threads) +
                                " and max_threads is " + std::to_string(max_threads) +
                                " but they must satisfy 1 <= min_threads <= max_threads <= " +
                                std::to_string(most_threads));
  }
  lock guard(mutex_);
  min_threads_ = min_threads;
  max_threads_ = max_threads;
  limit_ = std::clamp(limit_, min_threads, max_threads);
  // Some may be spare now.
  for (worker* sleeper : sleepers_) sleeper->duty().bell.notify_one();
  publish_slots();
  const bool watch = needs_tuner();
  republish_and_wake(std::move(guard));
  if (watch) owner_->steering().look_now();
}

// As far as the calling thread is concerned, which cannot wait for itself.
bool worker_set::idle() const {
  return count().active() == 0 && excused_ <= unawaited_ + starting_ &&
         loose_ends_ <= pool_entry::loose_ends_in(*owner_->errors()) && owner_->queue().empty();
}

void worker_set::tell_idle_waiters() {
  if (idle_waiters_ > 0 && count().active() == 0) quiet_.notify_all();
}

void worker_set::add_loose_end() {
  const lock guard(mutex_);
  ++loose_ends_;
}

void worker_set::remove_loose_end() {
  const lock guard(mutex_);
  --loose_ends_;
  tell_idle_waiters();
}

bool worker_set::await_idle(clock::time_point deadline) {
  lock guard(mutex_);
  ++idle_waiters_;
  const bool reached = quiet_.wait_until(guard, deadline, [this] { return idle(); });
  --idle_waiters_;
  return reached;
}

void worker_set::pause_unless_closed() {
  const lock guard(mutex_);
  paused_ = paused_ || !count().closed();
  publish_slots();
}

void worker_set::fill(stats& figures) const {
  lock guard(mutex_);
  const worker_counts now = count();
  figures.limit = limit_;
  figures.threads = threads_ - on_trial_;
  figures.running = now.active() - std::min(now.active(), now.searching());
  figures.blocked = excused_ - std::min(excused_, starting_);
  figures.held = held_ || asked_until_;
  figures.threads_started = threads_started_;
  guard.unlock();
  for_each_worker([&figures](const worker& one) {
    figures.succeeded += one.succeeded();
    figures.failed += one.failed();
  });
}

void worker_set::add_histograms(histogram& waits, histogram& runs) {
  for_each_worker([&](worker& one) { one.add_histograms(waits, runs); });
}

}  // namespace flyball::detail

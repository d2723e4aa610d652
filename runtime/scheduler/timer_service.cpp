#include "scheduler/timer_service.hpp"

#include <system_error>
#include <utility>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

scheduler*& timer_service::kept_by_this_thread() {
  static constinit thread_local scheduler* kept = nullptr;
  return kept;
}

void timer_service::start() {
  try {
    start_thread();
  } catch (const std::system_error& error) {
    throw std::system_error(error.code(), "flyball: cannot start the timer thread");
  }
}

void timer_service::start_thread() {
  if (started_) return;
  const std::lock_guard guard(mutex_);
  if (stopped_ || started_) return;
  thread_ = owner_->start_thread(thread_role::timer, "-time", [this] { run(); });
  started_ = true;
}

// Sequentially consistent, before the load in wake_for(). Partner: sleep_until().
void timer_service::stripe::publish() {
  earliest = alarms.empty() ? clock::time_point::max() : alarms.begin()->first;
}

timer_service::stripe& timer_service::home_of(alarm& one) {
  std::size_t index = one.stripe_;
  if (index == alarm::no_stripe)
    one.stripe_.compare_exchange_strong(index, stripe_of_this_thread());
  return stripes_[one.stripe_];
}

bool timer_service::set(const std::shared_ptr<alarm>& one, clock::time_point when) noexcept {
  stripe& home = home_of(*one);
  // Held to the end, as the alarm may bring about the end of the pool once it can ring.
  const std::lock_guard guard(home.mutex);
  if (has_ended_for(*one)) return false;
  const auto old = one->place_;
  if (old && (*old)->first <= when) return true;
  try {
    start_thread();
    one->place_ = home.alarms.emplace(when, one);
  } catch (const std::exception&) {
    return false;
  }
  if (old) home.alarms.erase(*old);
  home.publish();
  wake_for(when);
  return true;
}

// The thread keeps to that time even if the alarm is cleared. Otherwise each of a series of
// short-lived alarms would find it sleeping without end, and wake it.
void timer_service::wake_for(clock::time_point when) {
  for (clock::time_point until = sleeping_until_; when < until;) {
    if (!sleeping_until_.compare_exchange_weak(until, when)) continue;
    const std::lock_guard guard(mutex_);
    changed_.notify_one();
    return;
  }
}

void timer_service::clear(alarm& one) {
  const std::size_t index = one.stripe_;
  if (index == alarm::no_stripe) return;
  stripe& home = stripes_[index];
  alarm::schedule::node_type removed;  // destroyed outside the lock
  const std::lock_guard guard(home.mutex);
  if (const auto place = std::exchange(one.place_, std::nullopt)) {
    removed = home.alarms.extract(*place);
    home.publish();
  }
}

void timer_service::run() {
  kept_by_this_thread() = owner_;
  while (!stopped_) {
    // Read first, so that the search misses no alarm that was set before its time and is due.
    const clock::time_point now = clock::now();
    if (const next_alarm next = find_next(); next.when <= now) {
      ring(next);
    } else {
      sleep_until(next.when);
    }
  }
  kept_by_this_thread() = nullptr;
}

timer_service::next_alarm timer_service::find_next() {
  next_alarm next;
  for (stripe& one : stripes_) {
    const clock::time_point when = one.earliest;
    if (when < next.when) next = {.when = when, .home = &one};
  }
  return next;
}

void timer_service::ring(next_alarm next) {
  stripe& home = *next.home;
  std::unique_lock guard(home.mutex);
  if (home.earliest.load() > next.when) return;  // it has been cleared
  const std::shared_ptr<alarm> due = std::move(home.alarms.extract(home.alarms.begin()).mapped());
  due->place_.reset();
  home.publish();
  guard.unlock();
  handover();
  due->ring();
}

// It announces its sleep and looks once more, while set() publishes and then reads the
// announcement. All four are sequentially consistent, so one of the two sees the other.
void timer_service::sleep_until(clock::time_point when) {
  handover();
  sleeping_until_ = when;
  wake_for(find_next().when);
  handover();
  std::unique_lock guard(mutex_);
  while (!stopped_ && clock::now() < sleeping_until_.load()) {
    changed_.wait_until(guard, sleeping_until_.load());
  }
  sleeping_until_ = awake;
}

void timer_service::close() {
  closed_ = true;
  drop();
}

void timer_service::stop() {
  std::unique_lock guard(mutex_);
  stopped_ = true;
  system_thread thread = std::move(thread_);
  guard.unlock();
  changed_.notify_one();
  thread.join();
  drop();
}

void timer_service::drop() {
  alarm::schedule ended;
  for (stripe& home : stripes_) {
    const std::lock_guard guard(home.mutex);
    for (auto next = home.alarms.begin(); next != home.alarms.end();) {
      const auto place = next++;
      if (!has_ended_for(*place->second)) continue;
      place->second->place_.reset();
      ended.insert(ended.end(), home.alarms.extract(place));
    }
    home.publish();
  }
  for (const auto& [when, one] : ended) one->dropped();
}

}  // namespace flyball::detail

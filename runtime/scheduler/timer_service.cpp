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
  const std::lock_guard guard(mutex_);
  try {
    start_thread();
  } catch (const std::system_error& error) {
    throw std::system_error(error.code(), "flyball: cannot start the timer thread");
  }
}

void timer_service::start_thread() {
  if (stopped_ || thread_.id()) return;
  thread_ = owner_->start_thread(thread_role::timer, "-time", [this] { run(); });
}

bool timer_service::set(const std::shared_ptr<alarm>& one, clock::time_point when) noexcept {
  const std::lock_guard guard(mutex_);
  if (has_ended_for(*one)) return false;
  const auto old = one->place_;
  if (old && (*old)->first <= when) return true;
  try {
    start_thread();
    one->place_ = alarms_.emplace(when, one);
  } catch (const std::exception&) {
    return false;
  }
  if (old) alarms_.erase(*old);
  if (when < sleeping_until_) changed_.notify_one();
  return true;
}

void timer_service::clear(alarm& one) {
  alarm::schedule::node_type removed;  // destroyed outside the lock
  const std::lock_guard guard(mutex_);
  if (const auto place = std::exchange(one.place_, std::nullopt)) removed = alarms_.extract(*place);
}

void timer_service::run() {
  kept_by_this_thread() = owner_;
  std::unique_lock guard(mutex_);
  while (!stopped_) {
    const clock::time_point next =
        alarms_.empty() ? clock::time_point::max() : alarms_.begin()->first;
    if (next > clock::now()) {
      sleeping_until_ = next;
      changed_.wait_until(guard, next);
      sleeping_until_ = clock::time_point::min();
      continue;
    }
    std::shared_ptr<alarm> due = std::move(alarms_.extract(alarms_.begin()).mapped());
    due->place_.reset();
    guard.unlock();
    handover();
    due->ring();
    due.reset();
    guard.lock();
  }
  kept_by_this_thread() = nullptr;
}

void timer_service::close() {
  std::unique_lock guard(mutex_);
  if (!std::exchange(closed_, true)) drop(std::move(guard));
}

void timer_service::stop() {
  std::unique_lock guard(mutex_);
  stopped_ = true;
  system_thread thread = std::move(thread_);
  guard.unlock();
  changed_.notify_one();
  thread.join();
  drop(std::unique_lock(mutex_));
}

void timer_service::drop(std::unique_lock<std::mutex> guard) {
  alarm::schedule ended;
  for (auto next = alarms_.begin(); next != alarms_.end();) {
    const auto place = next++;
    if (!has_ended_for(*place->second)) continue;
    place->second->place_.reset();
    ended.insert(ended.end(), alarms_.extract(place));
  }
  guard.unlock();
  for (const auto& [when, one] : ended) one->dropped();
}

}  // namespace flyball::detail

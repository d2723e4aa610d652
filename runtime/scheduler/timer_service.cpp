#include "scheduler/timer_service.hpp"

#include <utility>

namespace flyball::detail {

bool timer_service::set(const std::shared_ptr<alarm>& one, clock::time_point when) {
  const std::lock_guard guard(mutex_);
  if (stopped_) return false;
  if (!thread_.joinable()) {
    thread_ = std::thread([this] {
      const std::shared_ptr<void> keep = prepare_();
      run();
    });
    thread_id_ = thread_.get_id();
  }
  const auto old = one->place_;
  if (old && (*old)->first <= when) return true;
  one->place_ = alarms_.emplace(when, one);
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
    due->ring();
    due.reset();
    guard.lock();
  }
}

void timer_service::stop() {
  std::unique_lock guard(mutex_);
  stopped_ = true;
  const alarm::schedule pending = std::exchange(alarms_, {});
  for (const auto& [when, one] : pending) one->place_.reset();
  std::thread thread = std::move(thread_);
  guard.unlock();
  changed_.notify_one();
  if (thread.get_id() == std::this_thread::get_id()) thread.detach();
  if (thread.joinable()) thread.join();
  for (const auto& [when, one] : pending) one->dropped();
}

bool timer_service::is_this_thread() const {
  const std::lock_guard guard(mutex_);
  return !stopped_ && thread_id_ == std::this_thread::get_id();
}

}  // namespace flyball::detail

#include "scheduler/background_threads.hpp"

#include <algorithm>
#include <chrono>
#include <utility>

#include "scheduler/scheduler.hpp"
#include "scheduler/thread_values.hpp"

namespace flyball::detail {
namespace {

// Longer than the usual gap between a monitor's pings.
constexpr std::chrono::seconds background_thread_linger{2};
// For trying a refused thread again, and for joining those that have left.
constexpr std::chrono::milliseconds background_upkeep{50};

}  // namespace

const std::stop_token*& background_threads::stop_of_this_thread() {
  static constinit thread_local const std::stop_token* token = nullptr;
  return token;
}

bool background_threads::send(task&& work, background_kind kind) {
  const lock guard(mutex_);
  if (stopped_) return false;
  const std::size_t ahead = kind == background_kind::brief ? brief_ : line_.size();
  line_.insert(line_.begin() + static_cast<std::ptrdiff_t>(ahead), std::move(work));
  if (kind == background_kind::brief) ++brief_;
  if (!find_thread()) owner_->timers().set(unowned(), clock::now());
  return true;
}

// One at a time: a thread that takes a background job finds the next, so a burst of quick ones
// needs few.
bool background_threads::find_thread() {
  if (line_.empty()) return true;
  if (free_ > 0) {
    sent_.notify_one();
    return true;
  }
  const auto mine = threads_.emplace(threads_.end());
  try {
    *mine = owner_->start_thread(thread_role::background, "-aid", [this, mine] { serve(mine); });
  } catch (const std::exception&) {
    threads_.erase(mine);
    return false;
  }
  ++free_;
  return true;
}

void background_threads::serve(place mine) {
  {
    const thread_value_scope values;
    stop_of_this_thread() = &token_;
    lock guard(mutex_);
    const auto has_news = [this] { return stopping_ || !line_.empty(); };
    while (sent_.wait_for(guard, background_thread_linger, has_news) && !line_.empty()) {
      --free_;
      run_first(guard);
      ++free_;
    }
    --free_;
    stop_of_this_thread() = nullptr;
  }
  const lock guard(mutex_);
  departed_.splice(departed_.end(), threads_, mine);
  owner_->timers().set(unowned(), clock::now() + background_upkeep);
  left_.notify_all();
}

void background_threads::run_first(lock& guard) {
  task next = std::move(line_.front());
  line_.pop_front();
  brief_ -= std::min<std::size_t>(brief_, 1);
  if (!find_thread()) owner_->timers().set(unowned(), clock::now());
  guard.unlock();
  handover();
  owner_->errors()->guard([&] { next(); });
  next.reset();
  guard.lock();
}

void background_threads::ring() noexcept {
  lock guard(mutex_);
  departed_.remove_if([](system_thread& one) { return one.try_join(); });
  const bool served = find_thread();
  if (!served && brief_ > 0) {
    scheduler* const kept = std::exchange(timer_service::kept_by_this_thread(), nullptr);
    run_first(guard);
    timer_service::kept_by_this_thread() = kept;
  }
  if (!served || !departed_.empty())
    owner_->timers().set(unowned(), clock::now() + background_upkeep);
}

void background_threads::leave_this_thread_behind() {
  const lock guard(mutex_);
  const auto mine = std::ranges::find_if(threads_, &system_thread::is_this_thread);
  if (mine == threads_.end()) return;
  mine->detach();
  left_.notify_all();
}

void background_threads::stop() {
  request_stop();
  lock guard(mutex_);
  stopping_ = true;
  sent_.notify_all();
  const auto is_awaited = [](const system_thread& one) { return one.id().has_value(); };
  while (!line_.empty() || std::ranges::any_of(threads_, is_awaited)) {
    if (line_.empty() || find_thread()) {
      left_.wait_for(guard, background_upkeep);
    } else {
      run_first(guard);
    }
  }
  stopped_ = true;
  std::list<system_thread> last = std::exchange(departed_, {});
  guard.unlock();
  for (system_thread& one : last) one.join();
}

void background_queue::send(task&& work) {
  {
    const std::lock_guard guard(mutex_);
    line_.push_back(std::move(work));
    if (under_way_ == width_) return;
    ++under_way_;
  }
  if (!owner_->background().send(task([this] { work_off(); }), background_kind::brief)) work_off();
}

std::size_t background_queue::waiting() const {
  const std::lock_guard guard(mutex_);
  return line_.size();
}

void background_queue::work_off() {
  std::unique_lock guard(mutex_);
  while (!line_.empty()) {
    task next = std::move(line_.front());
    line_.pop_front();
    guard.unlock();
    owner_->errors()->guard([&] { next(); });
    next.reset();
    guard.lock();
  }
  --under_way_;
}

}  // namespace flyball::detail

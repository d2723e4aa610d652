#include <flyball/limiter.hpp>

#include <algorithm>
#include <cmath>
#include <condition_variable>
#include <list>
#include <mutex>

#include <flyball/detail/future_state.hpp>

#include "scheduler/spin.hpp"

namespace flyball {

using detail::clock;

class limiter::impl {
 public:
  explicit impl(controller_options options) : control_(std::move(options)) {}

  std::optional<permit> acquire(clock::time_point deadline) {
    std::condition_variable bell;
    std::optional<clock::time_point> granted;
    std::unique_lock guard(mutex_);
    const auto mine = line_.insert(line_.end(), {.bell = &bell, .granted = &granted});
    for (serve(guard); !granted; serve(guard)) {
      if (clock::now() >= deadline) {
        line_.erase(mine);
        wake_timekeeper();
        return std::nullopt;
      }
      // The first in line keeps time for all.
      const bool first = std::ranges::find_if(line_, &waiter::bell) == mine;
      bell.wait_until(guard, first ? std::min(deadline, next_look_) : deadline);
    }
    return permit(*this, *granted);
  }

  void async_acquire(std::function<void(permit)> granted) {
    std::unique_lock guard(mutex_);
    line_.push_back({.callback = std::move(granted)});
    serve(guard);
  }

  void release(clock::time_point granted, outcome result, double weight, seconds retry_after) {
    std::unique_lock guard(mutex_);
    const clock::time_point now = account();
    --in_use_;
    seen_.record(result, now - granted, std::isfinite(weight) && weight >= 0 ? weight : 1);
    if (retry_after > seconds(0))
      seen_ += {.retry_after = std::min<seconds>(retry_after, std::chrono::hours(1))};
    if (result == outcome::overloaded || seen_.failed >= control_.failure_alarm()) next_look_ = now;
    serve(guard);
  }

  seconds poll() {
    std::unique_lock guard(mutex_);
    serve(guard);
    return std::max<seconds>(next_look_ - clock::now(), seconds(0));
  }

  template <class F>
  auto read(F reader) {
    const std::lock_guard guard(mutex_);
    return reader(control_, in_use_);
  }

 private:
  // Either a blocked thread or a callback.
  struct waiter {
    std::condition_variable* bell = nullptr;
    std::optional<clock::time_point>* granted = nullptr;
    std::function<void(permit)> callback{};
  };

  clock::time_point account() {
    const clock::time_point now = clock::now();
    const seconds passed = now - std::exchange(counted_until_, now);
    seen_.elapsed += passed;
    seen_.busy += static_cast<double>(in_use_) * passed;
    return now;
  }

  void look_if_due(clock::time_point now) {
    if (now < next_look_) return;
    control_.observe(now.time_since_epoch() + wall_offset_, std::exchange(seen_, {}));
    next_look_ = detail::deadline_after(control_.interval());
    held_until_ = now + std::chrono::ceil<clock::duration>(control_.hold());
    wake_timekeeper();
  }

  void wake_timekeeper() {
    const auto first = std::ranges::find_if(line_, &waiter::bell);
    if (first != line_.end()) first->bell->notify_one();
  }

  // One thread at a time runs callbacks, so one that releases or acquires does not recurse.
  void serve(std::unique_lock<std::mutex>& guard) {
    for (bool handed_over = false;;) {
      const clock::time_point now = account();
      look_if_due(now);
      if (line_.empty() || in_use_ >= control_.limit() || now < held_until_ ||
          (calling_ && line_.front().callback)) {
        if (handed_over) wake_timekeeper();
        return;
      }
      const waiter next = std::move(line_.front());
      line_.pop_front();
      ++in_use_;
      if (next.bell != nullptr) {
        *next.granted = now;
        next.bell->notify_one();
        handed_over = true;
        continue;
      }
      calling_ = true;
      guard.unlock();
      next.callback(permit(*this, now));
      guard.lock();
      calling_ = false;
    }
  }

  std::mutex mutex_;
  controller control_;
  std::list<waiter> line_;
  std::size_t in_use_ = 0;
  bool calling_ = false;
  observation seen_;
  clock::time_point counted_until_ = clock::now();
  clock::time_point next_look_;
  clock::time_point held_until_;
  moment wall_offset_ = detail::steady_to_unix_time();
};

void limiter::permit::release(outcome result, double weight) noexcept {
  if (impl* owner = std::exchange(owner_, nullptr))
    owner->release(granted_, result, weight, seconds(0));
}

void limiter::permit::release_overloaded(seconds retry_after) noexcept {
  if (impl* owner = std::exchange(owner_, nullptr))
    owner->release(granted_, outcome::overloaded, 0, retry_after);
}

limiter::limiter(controller_options options) : impl_(std::make_unique<impl>(std::move(options))) {}
limiter::~limiter() = default;

limiter::permit limiter::acquire() {
  return impl_->acquire(clock::time_point::max()).value();
}  // NOLINT(bugprone-unchecked-optional-access): no deadline

std::optional<limiter::permit> limiter::try_acquire_for(seconds timeout) {
  return impl_->acquire(detail::deadline_after(timeout));
}

void limiter::async_acquire(std::function<void(permit)> granted) {
  impl_->async_acquire(std::move(granted));
}

seconds limiter::poll() { return impl_->poll(); }

std::size_t limiter::limit() const {
  return impl_->read([](const controller& control, std::size_t) { return control.limit(); });
}

std::size_t limiter::in_use() const {
  return impl_->read([](const controller&, std::size_t in_use) { return in_use; });
}

std::optional<learned_state> limiter::learned() const {
  return impl_->read([](const controller& control, std::size_t) { return control.learned(); });
}

}  // namespace flyball

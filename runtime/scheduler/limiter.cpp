#include <flyball/limiter.hpp>

#include <algorithm>
#include <cmath>
#include <condition_variable>
#include <deque>
#include <list>
#include <mutex>
#include <thread>
#include <vector>

#include <flyball/detail/future_state.hpp>
#include <flyball/errors.hpp>

#include "scheduler/error_box.hpp"
#include "scheduler/spin.hpp"
#include "scheduler/test_hooks.hpp"

namespace flyball {

using detail::clock;

class limiter::impl : public std::enable_shared_from_this<impl> {
 public:
  explicit impl(controller_options options)
      : on_decision_(std::move(options.on_decision)), control_(collecting(std::move(options))) {}

  // A waiting callback may own a permit, and give it back when it is destroyed.
  void close() {
    std::list<waiter> unserved;
    call here(*this);
    unserved.swap(line_);
    while (announce_decision(here)) {
    }
  }

  std::optional<permit> acquire(clock::time_point deadline, bool heeds_cancel) {
    std::condition_variable_any bell;
    std::optional<clock::time_point> granted;
    call here(*this);
    here.bell = &bell;
    const auto mine = line_.insert(line_.end(), {.blocked = &here, .granted = &granted});
    blocked_.push_back(&here);
    // It announces no decision while it is in line, where it may be keeping time.
    const auto serve_line = [&, blocks = deadline > clock::now()] {
      while (grant_permits(here, blocks && !granted)) {
      }
    };
    for (serve_line(); !granted; serve_line()) {
      const std::stop_token stop = heeds_cancel ? this_task::stop_token() : std::stop_token();
      if (clock::now() >= deadline || stop.stop_requested()) {
        line_.erase(mine);
        std::erase(blocked_, &here);
        wake_timekeeper();
        serve(here);
        return std::nullopt;
      }
      const bool first = timekeeper() == &here;
      // It asks once before it sleeps, and again after a notification.
      bell.wait_until(here.guard, stop, first ? std::min(deadline, next_look_) : deadline,
                      [slept = false]() mutable { return std::exchange(slept, true); });
    }
    if (!decisions_.empty()) serve(here);
    return permit(*this, *granted);
  }

  void async_acquire(std::function<void(permit)> granted) {
    call here(*this);
    line_.push_back({.callback = std::move(granted)});
    serve(here);
  }

  void release(clock::time_point granted, outcome result, double weight, seconds retry_after) {
    call here(*this);
    const clock::time_point now = account();
    --in_use_;
    seen_.record(result, now - granted, std::isfinite(weight) && weight >= 0 ? weight : 1);
    if (retry_after > seconds(0))
      seen_ += {.retry_after = std::min<seconds>(retry_after, std::chrono::hours(1))};
    if (result == outcome::overloaded || seen_.failed >= control_.failure_alarm()) next_look_ = now;
    serve(here);
  }

  seconds poll() {
    call here(*this);
    serve(here);
    return std::max<seconds>(next_look_ - clock::now(), seconds(0));
  }

  template <class F>
  auto read(F reader) {
    const std::lock_guard guard(mutex_);
    return reader(control_, in_use_);
  }

 private:
  // One call into the limiter, under its lock.
  struct call {
    explicit call(impl& owner) : guard(owner.mutex_) {}

    std::shared_ptr<impl> keep;  // once it runs users' code, which may lead to the limiter's end
    std::unique_lock<std::mutex> guard;
    std::condition_variable_any* bell = nullptr;  // if it blocks
    // In users' code, so that it can neither keep time nor use a permit.
    bool away = false;
  };

  // Either a blocked thread or a callback.
  struct waiter {
    call* blocked = nullptr;
    std::optional<clock::time_point>* granted = nullptr;
    std::function<void(permit)> callback{};
  };

  controller_options collecting(controller_options options) {
    options.on_decision = [this](const decision& made) {
      if (on_decision_ && decisions_.size() < detail::most_unheard_decisions)
        decisions_.push_back(made);
    };
    return options;
  }

  template <class F>
  void call_user(call& here, const F& callback) noexcept {
    if (!here.keep) here.keep = shared_from_this();
    here.away = true;
    if (here.bell != nullptr) wake_timekeeper();
    here.guard.unlock();
    detail::handover();
    try {
      callback();
    } catch (...) {
      // Only at the first, the tenth, the hundredth and so on.
      const std::string count = std::to_string(++thrown_);
      if (count.front() == '1' && count.find_first_not_of('0', 1) == std::string::npos) {
        detail::write_warning("flyball", "exception number " + count +
                                             " from a limiter's callbacks: " +
                                             detail::message_of(std::current_exception()));
      }
    }
    here.guard.lock();
    here.away = false;
  }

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

  // The first thread in line keeps time for all.
  call* timekeeper() {
    const auto first = std::ranges::find(blocked_, false, &call::away);
    return first != blocked_.end() ? *first : nullptr;
  }

  void wake_timekeeper() {
    if (const call* const first = timekeeper()) first->bell->notify_one();
  }

  // Two decisions a call catch up with any backlog, and a slow observer keeps no caller for good.
  void serve(call& here) {
    int announced = 0;
    while (grant_permits(here, false) || (announced++ < 2 && announce_decision(here))) {
    }
  }

  // Returns true after a callback. One that releases or acquires leaves the next to the call that
  // it was called from, so they do not recurse, unless it would block for them.
  bool grant_permits(call& here, bool blocks) {
    const std::thread::id self = std::this_thread::get_id();
    const bool may_call = blocks || std::ranges::count(calling_, self) == 0;
    for (bool handed_over = false;; handed_over = true) {
      const clock::time_point now = account();
      look_if_due(now);
      const auto first = std::ranges::find_if(
          line_, [](const waiter& one) { return one.blocked == nullptr || !one.blocked->away; });
      const bool has_room =
          first != line_.end() && in_use_ < control_.limit() && now >= held_until_;
      if (handed_over && (!has_room || first->blocked == nullptr)) wake_timekeeper();
      if (!has_room || (first->blocked == nullptr && !may_call)) return false;
      waiter next = std::move(*first);
      line_.erase(first);
      ++in_use_;
      if (next.blocked != nullptr) {
        blocked_.erase(std::ranges::find(blocked_, next.blocked));
        *next.granted = now;
        next.blocked->bell->notify_one();
        continue;
      }
      // Another thread can take the next permit while this callback runs.
      if (in_use_ < control_.limit()) wake_timekeeper();
      calling_.push_back(self);
      call_user(here, [&] { std::exchange(next.callback, nullptr)(permit(*this, now)); });
      calling_.erase(std::ranges::find(calling_, self));
      return true;
    }
  }

  bool announce_decision(call& here) {
    if (decisions_.empty() || announcing_) return false;
    const decision made = decisions_.front();
    decisions_.pop_front();
    announcing_ = true;
    call_user(here, [&] { on_decision_(made); });
    announcing_ = false;
    return true;
  }

  std::function<void(const decision&)> on_decision_;
  std::atomic<std::uint64_t> thrown_{0};

  std::mutex mutex_;
  std::deque<decision> decisions_;
  bool announcing_ = false;
  controller control_;
  std::list<waiter> line_;
  std::deque<call*> blocked_;  // the threads among them
  std::size_t in_use_ = 0;
  std::vector<std::thread::id> calling_;  // the threads that are in a callback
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

limiter::limiter(controller_options options) : impl_(std::make_shared<impl>(std::move(options))) {}
limiter::~limiter() { impl_->close(); }

limiter::permit limiter::acquire() {
  std::optional<permit> granted = impl_->acquire(clock::time_point::max(), true);
  if (!granted) throw task_cancelled();
  return std::move(*granted);
}

std::optional<limiter::permit> limiter::try_acquire_for(seconds timeout) {
  return impl_->acquire(detail::deadline_after(timeout), false);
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

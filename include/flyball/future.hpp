// The result of pool::submit().
//
//   auto answer = pool.submit([] { return 42; });
//   int value = answer.get();  // or, in a coroutine, co_await answer
//
// Everything the task did, the destruction of its callable included, happens before a wait for it
// returns. One future is for one thread or coroutine at a time. It may outlive its pool.
#pragma once

#include <chrono>
#include <stdexcept>
#include <utility>

// Programs have come to rely on getting these from here.
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>
#include <optional>

#include <flyball/detail/future_awaiter.hpp>
#include <flyball/detail/future_state.hpp>
#include <flyball/time.hpp>

namespace flyball {

template <class T>
class future {
 public:
  future() = default;
  explicit future(detail::future_handle<T> state) : state_(std::move(state)) {}
  future(future&&) noexcept = default;
  future& operator=(future&& other) noexcept {
    future(std::move(other)).state_.swap(state_);
    return *this;
  }
  future(const future&) = delete;
  future& operator=(const future&) = delete;
  // Does not wait, unless an exception is unwinding a cancelled task that submitted it. If the task
  // throws and get() is never called, the error goes to the pool like that of a posted task.
  ~future() {
    if (state_) state_->abandon();
  }

  // False once get() has been called. The other calls then throw std::logic_error.
  [[nodiscard]] bool valid() const { return state_ != nullptr; }
  [[nodiscard]] bool ready() const { return state().ready(); }
  [[nodiscard]] bool cancelled() const { return state().cancelled(); }

  // Waits, then returns the result, rethrows the task's exception or throws task_cancelled.
  T get() {
    wait();
    const auto finished = std::move(state_);
    finished->deliver();
    return finished->take();
  }

  // Safe inside a task of the same pool, even with one thread: the caller runs the awaited task
  // itself if it has not started (never any other), and otherwise waits in a blocking_scope.
  // If the waiting task submitted it and is cancelled, so is this one.
  void wait() const { state().wait(); }

  // Return whether it is ready. They never run the task themselves.
  [[nodiscard]] bool wait_for(seconds timeout) const { return state().wait_for(timeout); }
  template <class Clock, class Duration>
  [[nodiscard]] bool wait_until(std::chrono::time_point<Clock, Duration> deadline) const {
    return wait_for(detail::time_until(deadline));
  }

  // As get(), but holds no thread while it waits. If it is ready, the coroutine just goes on.
  // Otherwise it continues as a new task of the future's pool, ahead of the normal queue. After a
  // cancel or a missed deadline it needs no worker, and continues on a helper thread of that pool.
  // pool::wait() and a shutdown wait for either.
  [[nodiscard]] auto operator co_await() & { return detail::future_awaiter<future&>(*this); }
  [[nodiscard]] auto operator co_await() && {
    return detail::future_awaiter<future>(std::move(*this));
  }

  // Returns whether the task had not started, and now never will.
  bool cancel() { return state().cancel(); }

 private:
  friend detail::future_access;

  [[nodiscard]] detail::future_state<T>& state() const {
    if (!state_) throw std::logic_error("flyball: the future is empty");
    return *state_;
  }

  detail::future_handle<T> state_;
};

}  // namespace flyball

// The controller as a plain concurrency limiter, for callers with their own threads or with
// asynchronous I/O.
//
//   flyball::limiter limiter;
//   auto permit = limiter.acquire();
//   permit.release(call_service() ? flyball::outcome::success : flyball::outcome::failure);
//
// It has no thread. All calls are thread-safe, and the waiters for one destination, or for none,
// are served in order. The limiter must outlive its permits. docs/limiter.md is the manual.
#pragma once

#include <chrono>
#include <concepts>
#include <coroutine>
#include <cstddef>
#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <utility>
#include <vector>

#include <flyball/controller.hpp>
#include <flyball/destination.hpp>
#include <flyball/observation.hpp>
#include <flyball/time.hpp>

namespace flyball {

class pool;

namespace detail {

class limiter_core;
class permit_awaiter;
struct keyed_start;

// What a permit was granted for.
struct permit_terms {
  std::chrono::steady_clock::time_point granted{};
  keyed_start* keyed = nullptr;  // owned; null without a destination
};

struct limiter_timer {
  using function = std::function<void(seconds, std::function<void()>)>;

  limiter_timer() = default;
  limiter_timer(pool& keeper);
  template <class F>
    requires std::invocable<F&, seconds, std::function<void()>>
  limiter_timer(F callable) : set(std::move(callable)) {}

  function set;
};

}  // namespace detail

// Later releases add fields at the end only.
struct limiter_options {
  // For all permits together. One without a destination draws a weight of 1.
  rate_limit rate{};
  destination_options each_destination{};
  // Keeps time for callbacks and coroutines that wait, so that they need no poll(). It is one of:
  //  - A pool. It serves until it has shut down, and takes none of its workers.
  //  - A callable `void(seconds delay, std::function<void()> wake)` that returns at once, and has
  //    `wake` called after the delay on any thread. Any thread that uses the limiter may call it,
  //    also while earlier wake-ups are pending. `wake` does nothing once the limiter is gone.
  detail::limiter_timer timer{};
};

class limiter {
 public:
  class permit {
   public:
    // An empty one, like one that has been released or moved from.
    permit() = default;
    permit(permit&& other) noexcept
        : owner_(std::exchange(other.owner_, nullptr)), terms_(other.terms_) {}
    permit& operator=(permit&& other) noexcept {
      permit old(std::move(other));
      std::swap(owner_, old.owner_);
      std::swap(terms_, old.terms_);
      return *this;
    }
    permit(const permit&) = delete;
    permit& operator=(const permit&) = delete;
    // A permit that was not released counts as a failure.
    ~permit() { release(outcome::failure); }

    explicit operator bool() const noexcept { return owner_ != nullptr; }

    // Only the first release counts. See this_task for the meaning of the hints. A `weight`
    // replaces the one that the permit was acquired with, and the rates settle the difference.
    void release(outcome result = outcome::success) noexcept;
    void release(outcome result, double weight) noexcept;
    void release_overloaded(seconds retry_after) noexcept;

   private:
    friend class detail::limiter_core;
    permit(detail::limiter_core& owner, detail::permit_terms terms)
        : owner_(&owner), terms_(terms) {}

    detail::limiter_core* owner_ = nullptr;
    detail::permit_terms terms_;
  };

  // `options.max_limit` bounds all permits together. `options.on_decision` is called in order, one
  // decision at a time, from the calls below and from wake-ups. An exception from it, from the
  // timer or from a callback of async_acquire() is written to standard error.
  explicit limiter(controller_options options = {});
  limiter(controller_options options, limiter_options more);
  limiter(const limiter&) = delete;
  limiter(limiter&&) = delete;
  limiter& operator=(const limiter&) = delete;
  limiter& operator=(limiter&&) = delete;
  // Waits for callbacks that a wake-up or a stop request is running on another thread.
  ~limiter();

  // Each way to acquire also takes a destination, and then throws std::invalid_argument for a bad
  // one. Such a permit counts against that destination's limit instead of limit().

  // A task of a pool that is cancelled while it waits here gets task_cancelled.
  [[nodiscard]] permit acquire();
  [[nodiscard]] permit acquire(const destination& where);
  // The same, but returns nothing if stop is requested first.
  [[nodiscard]] std::optional<permit> acquire(const std::stop_token& stop);
  [[nodiscard]] std::optional<permit> acquire(const destination& where,
                                              const std::stop_token& stop);

  [[nodiscard]] std::optional<permit> try_acquire() { return try_acquire_for(seconds(0)); }
  [[nodiscard]] std::optional<permit> try_acquire(const destination& where) {
    return try_acquire_for(where, seconds(0));
  }
  [[nodiscard]] std::optional<permit> try_acquire_for(seconds timeout);
  [[nodiscard]] std::optional<permit> try_acquire_for(const destination& where, seconds timeout);

  // Calls `granted` from this call or from whichever later call or wake-up frees a permit, so
  // callbacks may run on several threads at once. The destructor drops those that still wait.
  // Without a timer, call poll() too.
  void async_acquire(std::function<void(permit)> granted);
  void async_acquire(const destination& where, std::function<void(permit)> granted);
  // The same, but `done` is called exactly once: with nothing if stop is requested or the limiter
  // is destroyed first.
  void async_acquire(std::function<void(std::optional<permit>)> done, std::stop_token stop);
  void async_acquire(const destination& where, std::function<void(std::optional<permit>)> done,
                     std::stop_token stop);

  // `co_await limiter.co_acquire()` gives a permit. A coroutine that has to wait continues where
  // `done` would be called, with task_cancelled in place of nothing. Do not destroy it meanwhile.
  [[nodiscard]] detail::permit_awaiter co_acquire(std::stop_token stop = {});
  [[nodiscard]] detail::permit_awaiter co_acquire(const destination& where,
                                                  std::stop_token stop = {});

  // Lets time pass: ends a retry-after or a wait for a rate, and notices when nothing completes.
  // Returns when to call it again. Not needed with a timer, or while a thread blocks in acquire().
  seconds poll();

  // For permits without a destination.
  [[nodiscard]] std::size_t limit() const;
  // With a destination or without.
  [[nodiscard]] std::size_t in_use() const;
  // The busiest first.
  [[nodiscard]] std::vector<destination_stats> destinations(std::size_t most = 20) const;
  // For `controller_options::warm_start`.
  [[nodiscard]] std::optional<learned_state> learned() const;

 private:
  std::shared_ptr<detail::limiter_core> core_;
};

namespace detail {

class permit_awaiter {
 public:
  permit_awaiter(limiter_core& owner, std::optional<destination> where, std::stop_token stop)
      : owner_(&owner), where_(std::move(where)), stop_(std::move(stop)) {}

  [[nodiscard]] bool await_ready();
  void await_suspend(std::coroutine_handle<> caller);
  [[nodiscard]] limiter::permit await_resume();

 private:
  limiter_core* owner_;
  std::optional<destination> where_;
  std::stop_token stop_;
  std::optional<limiter::permit> granted_;
};

}  // namespace detail
}  // namespace flyball

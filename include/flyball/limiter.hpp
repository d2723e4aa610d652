// The controller as a plain concurrency limiter, for callers with their own threads or with
// asynchronous I/O.
//
//   flyball::limiter limiter;
//   auto permit = limiter.acquire();
//   permit.release(call_service() ? flyball::outcome::success : flyball::outcome::failure);
//
// It has no thread. All calls are thread-safe, and waiters are served in order. The limiter must
// outlive its permits.
#pragma once

#include <chrono>
#include <cstddef>
#include <functional>
#include <memory>
#include <optional>
#include <utility>

#include <flyball/controller.hpp>
#include <flyball/observation.hpp>
#include <flyball/time.hpp>

namespace flyball {

class limiter {
  class impl;

 public:
  class permit {
   public:
    permit(permit&& other) noexcept
        : owner_(std::exchange(other.owner_, nullptr)), granted_(other.granted_) {}
    permit& operator=(permit&& other) noexcept {
      permit old(std::move(other));
      std::swap(owner_, old.owner_);
      std::swap(granted_, old.granted_);
      return *this;
    }
    permit(const permit&) = delete;
    permit& operator=(const permit&) = delete;
    // A permit that was not released counts as a failure.
    ~permit() { release(outcome::failure); }

    // Only the first release counts. See this_task for the meaning of the hints.
    void release(outcome result = outcome::success, double weight = 1) noexcept;
    void release_overloaded(seconds retry_after) noexcept;

   private:
    friend class impl;
    permit(impl& owner, std::chrono::steady_clock::time_point granted)
        : owner_(&owner), granted_(granted) {}

    impl* owner_;
    std::chrono::steady_clock::time_point granted_;
  };

  // `options.on_decision` is called in order, one decision at a time, from the calls below. An
  // exception from it, or from a callback of async_acquire(), is written to standard error.
  explicit limiter(controller_options options = {});
  limiter(const limiter&) = delete;
  limiter(limiter&&) = delete;
  limiter& operator=(const limiter&) = delete;
  limiter& operator=(limiter&&) = delete;
  ~limiter();

  // A task of a pool that is cancelled while it waits here gets task_cancelled.
  [[nodiscard]] permit acquire();
  [[nodiscard]] std::optional<permit> try_acquire() { return try_acquire_for(seconds(0)); }
  [[nodiscard]] std::optional<permit> try_acquire_for(seconds timeout);

  // Calls `granted` from this call or from whichever later call frees a permit, so callbacks may
  // run on several threads at once. The destructor drops those that still wait. Call poll() too.
  void async_acquire(std::function<void(permit)> granted);
  // Lets time pass: ends a retry-after, and notices when nothing completes. Returns when to call
  // it again. Not needed while some thread blocks in acquire().
  seconds poll();

  [[nodiscard]] std::size_t limit() const;
  [[nodiscard]] std::size_t in_use() const;
  // For `controller_options::warm_start`.
  [[nodiscard]] std::optional<learned_state> learned() const;

 private:
  std::shared_ptr<impl> impl_;
};

}  // namespace flyball

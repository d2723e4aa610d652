// Work that a helper does for itself on a pool's thread.
#pragma once

#include <utility>

#include <flyball/errors.hpp>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

template <class F>
class chore : public ticket {
 public:
  explicit chore(F body) : body_(std::move(body)) {}
  void operator()() {
    body_();
    worker::current()->frame().booked = true;
  }
  static void cancel() noexcept {}
  [[nodiscard]] static bool spent() noexcept { return false; }

 private:
  F body_;
};

// It goes ahead of the queue, even a full one, and is counted neither as a task nor as cancelled.
// A pool that is shut down drops it.
template <class F>
void post_chore(scheduler& owner, F body) noexcept {
  try {
    owner.post(task(chore(std::move(body))), priority::high, when_full::exceed);
  } catch (const pool_closed&) {
    return;
  } catch (...) {
    owner.errors()->report(std::current_exception());
  }
}

}  // namespace flyball::detail

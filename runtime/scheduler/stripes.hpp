// State that is split among threads, so that they seldom write to the same cache line.
#pragma once

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstddef>
#include <memory>
#include <mutex>
#include <stop_token>
#include <thread>
#include <vector>

#include "scheduler/spin.hpp"

namespace flyball::detail {

// One for each processor, as no more threads than that run at once.
[[nodiscard]] inline std::size_t stripe_count() {
  static const std::size_t count =
      std::bit_ceil(std::clamp(std::thread::hardware_concurrency(), 4U, 256U));
  return count;
}

// From 1, in the order in which threads first ask.
[[nodiscard]] inline unsigned number_of_this_thread() {
  static constinit std::atomic<unsigned> threads{0};
  static constinit thread_local unsigned mine = 0;
  if (mine == 0) mine = ++threads;
  return mine;
}

// Threads get the stripes in turn and keep them, so several may have the same.
[[nodiscard]] inline std::size_t stripe_of_this_thread() {
  return number_of_this_thread() & (stripe_count() - 1);
}

// A stop source for many threads' short-lived callbacks, each of which locks its token's state.
class striped_stop_source {
 public:
  // Each state is allocated by the first thread to use it, and so away from the others.
  [[nodiscard]] std::stop_token get_token() {
    stripe& mine = stripes_[stripe_of_this_thread()];
    const std::lock_guard guard(mine.lock);
    if (!mine.source.stop_possible()) {
      mine.source = std::stop_source();
      if (mine.stopped) mine.source.request_stop();
    }
    return mine.source.get_token();
  }

  void request_stop() noexcept {
    for (stripe& one : stripes_) {
      std::unique_lock guard(one.lock);
      one.stopped = true;
      std::stop_source source = one.source;  // NOLINT(misc-const-correctness): not in libc++
      guard.unlock();
      source.request_stop();
    }
  }

 private:
  struct alignas(cache_line) stripe {
    spin_lock lock;
    bool stopped = false;
    std::stop_source source{std::nostopstate};
  };

  std::vector<stripe> stripes_{stripe_count()};
};

// Hands out owners of one object, with a reference count for each stripe.
template <class T>
class striped_owner {
 public:
  explicit striped_owner(const std::shared_ptr<T>& object) : owners_(stripe_count()) {
    for (auto& one : owners_) one = {std::make_shared<keeper>(keeper{object}), object.get()};
  }

  [[nodiscard]] const std::shared_ptr<T>& mine() const { return owners_[stripe_of_this_thread()]; }

 private:
  // Its alignment puts the count that is allocated with it on a line of its own.
  struct alignas(cache_line) keeper {
    std::shared_ptr<T> object;
  };

  std::vector<std::shared_ptr<T>> owners_;
};

}  // namespace flyball::detail

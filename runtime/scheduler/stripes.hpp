// State that is split among threads, so that they seldom write to the same cache line.
#pragma once

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstddef>
#include <memory>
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

// Threads get the stripes in turn and keep them, so several may have the same.
[[nodiscard]] inline std::size_t stripe_of_this_thread() {
  static constinit std::atomic<std::size_t> threads{0};
  static constinit thread_local std::size_t mine = 0;  // counted from 1
  if (mine == 0) mine = 1 + threads++ % stripe_count();
  return mine - 1;
}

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

// Numbers for tasks and scopes that no other in the process has.
#pragma once

#include <atomic>
#include <cstdint>

namespace flyball::detail {

// One thread's. It takes them in runs, so that drawing one writes nothing shared.
class id_supply {
 public:
  [[nodiscard]] std::uint64_t next() {
    if (next_ == end_) [[unlikely]] {
      constexpr std::uint64_t run = 1U << 16U;
      next_ = take(run);
      end_ = next_ + run;
    }
    return next_++;
  }

  // The first of so many, for any thread. It is never 0.
  [[nodiscard]] static std::uint64_t take(std::uint64_t count = 1) {
    static constinit std::atomic<std::uint64_t> first_free{1};
    return first_free.fetch_add(count, std::memory_order_relaxed);
  }

 private:
  std::uint64_t next_ = 0;
  std::uint64_t end_ = 0;
};

}  // namespace flyball::detail

// The scheduler's clock, and waiting for a few instructions of another thread.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <thread>
#include <type_traits>

#include <flyball/time.hpp>

namespace flyball::detail {

using clock = std::chrono::steady_clock;

// What to add to a reading of `clock` to count from the Unix epoch, as tuning::epoch needs.
[[nodiscard]] inline clock::duration steady_to_unix_time() {
  return std::chrono::system_clock::now().time_since_epoch() - clock::now().time_since_epoch();
}

// Saturates instead of overflowing.
[[nodiscard]] inline clock::time_point later_by(clock::time_point time, seconds span) {
  if (span >= std::chrono::years(100)) return clock::time_point::max();
  return time + std::chrono::ceil<clock::duration>(span > seconds(0) ? span : seconds(0));
}

// For a wait whose end nobody signals: it is overslept by a quarter at most, and by 50 ms.
[[nodiscard]] inline clock::time_point next_poll(clock::time_point began) {
  using namespace std::chrono_literals;
  const clock::time_point now = clock::now();
  return now + std::clamp<clock::duration>((now - began) / 4, 1ms, 50ms);
}

// Two lines, as x86 fetches them in pairs and some ARM cores have lines this long.
inline constexpr std::size_t cache_line = 128;

inline void relax() {
#if defined(__x86_64__) || defined(__i386__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("isb");  // NOLINT(hicpp-no-assembler)
#endif
}

// Called between the looks of a wait that should be short.
class spin_wait {
 public:
  void operator()() {
    constexpr int spins = 64;
    constexpr int yields = 256;
    if (tries_ < spins) {
      relax();
    } else if (tries_ < yields) {
      std::this_thread::yield();
    } else {  // the other thread may have a lower priority
      std::this_thread::sleep_for(std::chrono::microseconds(50));
    }
    tries_ = std::min(tries_ + 1, yields);
  }

 private:
  int tries_ = 0;
};

class spin_lock {
 public:
  // Sequentially consistent: the wake-up protocol in worker_set.hpp uses it as its store.
  [[nodiscard]] bool try_lock() { return !held_.exchange(true, std::memory_order_seq_cst); }

  void lock() {
    if (!try_lock()) [[unlikely]]
      contend();
  }

  // Partner: the exchange in try_lock() and the load in held().
  void unlock() { held_.store(false, std::memory_order_release); }
  [[nodiscard]] bool held() const { return held_.load(std::memory_order_seq_cst); }

 private:
  [[gnu::noinline]] void contend() {
    for (spin_wait pause; held_.load(std::memory_order_relaxed) || !try_lock();) pause();
  }

  std::atomic<bool> held_{false};
};

// Adds to a counter that has one writer at a time, without a locked instruction.
template <class T>
void bump(std::atomic<T>& counter, std::type_identity_t<T> by = 1,
          std::memory_order order = std::memory_order_relaxed) {
  counter.store(counter.load(std::memory_order_relaxed) + by, order);
}

}  // namespace flyball::detail

// What the scheduler's tests share.
#pragma once

#include <algorithm>
#include <atomic>
#include <stdexcept>
#include <vector>

#include <flyball/flyball.hpp>

#include "helpers.hpp"

namespace flyball::test {

inline options fixed(std::size_t threads, std::size_t capacity = 65536) {
  return {.min_threads = threads, .max_threads = threads, .queue_capacity = capacity};
}

[[noreturn]] inline void boom() { throw std::runtime_error("boom"); }

// Occupies `count` workers until the gate opens.
inline void occupy(pool& workers, gate& door, int count = 1) {
  for (int i = 0; i < count; ++i) workers.post([&door] { door.pass(); });
  door.await_arrivals(count);
}

inline void await_stop(const std::stop_token& stop) {
  await([&] { return stop.stop_requested(); });
}

// The most tasks that were inside at once.
class crowd {
 public:
  void visit(seconds time) {
    const int now = ++inside_;
    for (int most = most_; now > most && !most_.compare_exchange_weak(most, now);) {
    }
    std::this_thread::sleep_for(time);
    --inside_;
  }
  [[nodiscard]] int take_most() { return most_.exchange(0); }

 private:
  std::atomic<int> inside_{0};
  std::atomic<int> most_{0};
};

}  // namespace flyball::test

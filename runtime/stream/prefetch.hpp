// How many events to fetch ahead: enough that no worker waits for the source, and no more, as what
// one consumer holds no other can work on.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <utility>

#include <flyball/time.hpp>

namespace flyball::detail {

class prefetch {
 public:
  // Events have left the run.
  void observe(seconds elapsed, std::uint64_t ended) {
    constexpr seconds memory = std::chrono::milliseconds(200);
    const double kept = std::exp(-elapsed / memory);
    recent_events_ = recent_events_ * kept + static_cast<double>(ended);
    recent_time_ = recent_time_ * kept + memory * (1 - kept);
  }

  // A fetch gave all that was asked for, so its time was not spent waiting for input.
  void fetched_in(seconds took) { fetch_time_ = std::max(took, (3 * fetch_time_ + took) / 4); }

  // `at_once` events can run together, `runnable` do or could, and the window has `room`.
  [[nodiscard]] std::size_t to_fetch(std::size_t at_once, std::size_t runnable,
                                     std::size_t room) const {
    // The coordinator may have to wait about this long for a core.
    constexpr seconds reaction = std::chrono::milliseconds(10);
    const double rate = recent_events_ / std::max(recent_time_, reaction).count();
    // A second set lets the limit double. A fetch is sent with a quarter used, and must be back in
    // time even if the one before it was still out.
    const double wanted =
        std::min(2 * static_cast<double>(at_once) + 1 + rate * (reaction + 3 * fetch_time_).count(),
                 static_cast<double>(runnable + room));
    const double missing = wanted - static_cast<double>(runnable);
    return missing >= wanted / 4 ? static_cast<std::size_t>(missing) : 0;
  }

 private:
  double recent_events_ = 0;
  seconds recent_time_{0};
  seconds fetch_time_{0};
};

}  // namespace flyball::detail

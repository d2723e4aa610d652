// The wake-ups that a limiter has asked its timer for. They cannot be taken back, so it asks for
// another only if all of these would come too late. It reads no clock and is not thread-safe.
#pragma once

#include <algorithm>
#include <chrono>
#include <optional>
#include <vector>

#include "scheduler/spin.hpp"

namespace flyball::detail {

class wake_ups {
 public:
  // The time to ask for, if any. It is pending from then on.
  [[nodiscard]] std::optional<clock::time_point> plan(clock::time_point due,
                                                      clock::time_point now) {
    if (due == clock::time_point::max()) return std::nullopt;
    while (!pending_.empty() && pending_.back() + lost_after < now) pending_.pop_back();
    const clock::time_point when = std::clamp(due, now, now + longest_delay);
    if (!pending_.empty() && pending_.back() <= when) return std::nullopt;
    pending_.push_back(when);
    return when;
  }

  void arrived(clock::time_point asked_for) { std::erase(pending_, asked_for); }

 private:
  // A wake-up that nobody needs any more keeps an event loop running for so long.
  static constexpr std::chrono::seconds longest_delay{1};
  // The timer may have thrown, or dropped it.
  static constexpr std::chrono::seconds lost_after{1};

  std::vector<clock::time_point> pending_;  // the latest first
};

}  // namespace flyball::detail

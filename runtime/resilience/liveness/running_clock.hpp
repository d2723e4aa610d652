// Time that stands still while the process does. A pause shows as a wake-up that is overdue.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>

#include <flyball/time.hpp>

namespace flyball::detail {

class running_clock {
 public:
  // A wake-up may be `slack` late without meaning anything.
  explicit running_clock(seconds slack) : slack_(slack) {}

  // Running time since the first call.
  [[nodiscard]] seconds read(moment now) {
    if (!origin_) origin_ = now;
    seconds time = now - *origin_;
    if (wake_ && time > *wake_ + slack_) {
      time = *wake_ + slack_;
      origin_ = now - std::chrono::floor<moment>(time);
      ++pauses_;
    }
    return latest_ = std::max(latest_, time);
  }
  // Changes whenever a pause is noticed.
  [[nodiscard]] std::uint64_t pauses() const { return pauses_; }

  void wake_by(seconds time) {
    constexpr seconds longest_sleep = std::chrono::days(1);
    wake_ = std::min(wake_.value_or(latest_ + longest_sleep), std::max(time, latest_));
  }
  void woke() { wake_.reset(); }
  [[nodiscard]] std::optional<moment> next_wake() const {
    if (!wake_) return std::nullopt;
    return *origin_ + std::chrono::ceil<moment>(*wake_);
  }

 private:
  seconds slack_;
  std::optional<moment> origin_;
  std::optional<seconds> wake_;
  seconds latest_{0};
  std::uint64_t pauses_ = 0;
};

}  // namespace flyball::detail

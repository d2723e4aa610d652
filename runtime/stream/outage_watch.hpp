// Tells an outage from events that fail on their own, by the streaks of failures between one
// success and the next. Pure.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <optional>

#include "scheduler/spin.hpp"

namespace flyball::detail {

class outage_watch {
 public:
  // Returns the number of the streak. Only first attempts are evidence: retries are mostly those of
  // hopeless events.
  std::uint64_t failed(bool first_attempt, clock::time_point now) {
    if (!began_) {
      began_ = now;
      ++streak_;
    }
    length_ += first_attempt ? 1 : 0;
    if (certain()) last_outage_ = streak_;
    return streak_;
  }

  // Returns whether it ends an outage. `now` is called only if it ends a streak.
  template <class Clock>
  bool succeeded(const Clock& now) {
    // With little traffic, an outage is long rather than many failures.
    constexpr std::chrono::milliseconds long_silence{250};
    constexpr double weight = 1.0 / 16;
    const bool outage = began_ && (certain() || now() - *began_ >= long_silence);
    if (outage) {
      last_outage_ = streak_;
      longest_outage_ = std::max(longest_outage_, length_);
    }
    usual_length_ += weight * (std::min(length_, improbable_length()) - usual_length_);
    if (usual_length_ < 1e-6) usual_length_ = 0;  // as tiny numbers are slow to compute with
    length_ = 0;
    began_.reset();
    return outage;
  }

  // Whether the present streak is an outage beyond doubt.
  [[nodiscard]] bool certain() const { return length_ >= improbable_length(); }
  // Whether a failure in that streak had successes around it, with no outage since.
  [[nodiscard]] bool was_amid_successes(std::uint64_t streak) const {
    return streak > last_outage_ && (streak < streak_ || !began_);
  }
  // The outages so far were runs of hopeless events.
  void was_mistaken() { longest_run_ = longest_outage_; }

 private:
  // Chance makes a streak ten times the usual length once in some 20,000.
  [[nodiscard]] double improbable_length() const {
    return 8 + std::max(10 * usual_length_, 2 * longest_run_);
  }

  std::optional<clock::time_point> began_;
  std::uint64_t streak_ = 0;
  std::uint64_t last_outage_ = 0;
  double length_ = 0;
  double usual_length_ = 0;
  double longest_outage_ = 0;
  double longest_run_ = 0;
};

}  // namespace flyball::detail

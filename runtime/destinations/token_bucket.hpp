// A stated rate, kept as the time at which the bucket will be full again. It reads no clock, and is
// thread-safe.
#pragma once

#include <atomic>
#include <string_view>

#include <flyball/destination.hpp>

#include "scheduler/spin.hpp"

namespace flyball::detail {

class token_bucket {
 public:
  // Throws std::invalid_argument for a bad rate, and calls it by `name`.
  token_bucket(const rate_limit& rate, std::string_view name);

  // Whether a rate has been stated at all.
  [[nodiscard]] bool limits() const { return cost_ > seconds(0); }
  // From when work of that weight may start.
  [[nodiscard]] clock::time_point ready_at(double weight) const;
  [[nodiscard]] clock::time_point full_at() const;
  [[nodiscard]] bool try_draw(double weight, clock::time_point now);
  // Draws whether or not there is enough. A negative weight gives back.
  void draw(double weight, clock::time_point now);

 private:
  [[nodiscard]] clock::time_point ready_at(double weight, seconds full_time) const;
  [[nodiscard]] seconds after_draw(double weight, seconds full_time, clock::time_point now) const;

  seconds cost_;  // of a weight of 1
  double burst_;
  std::atomic<seconds> full_at_{seconds(0)};
};

}  // namespace flyball::detail

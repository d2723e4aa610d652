// Spreads a large rise of the limit over one duration of the work. Hundreds of requests that start
// in one instant queue even at a service with room for them all, and stay in a clump from then on.
// The controller would take that for saturation.
#pragma once

#include <algorithm>
#include <cstddef>

#include "control/bounds.hpp"
#include "scheduler/spin.hpp"

namespace flyball::detail {

class ramp {
 public:
  explicit ramp(std::size_t limit) : from_(limit), to_(limit) {}

  void note_success(seconds took) {
    constexpr double memory = 32;
    duration_ += (took - duration_) / (duration_ > seconds(0) ? memory : 1);
  }

  void aim_at(std::size_t limit, clock::time_point now) {
    constexpr std::size_t small_rise = 32;
    if (limit == to_) return;
    const std::size_t reached = at(now);
    from_ = limit <= reached + small_rise || duration_ == seconds(0) ? limit : reached;
    to_ = limit;
    began_ = now;
  }

  // It is asked again at each release, so it needs no timer.
  [[nodiscard]] std::size_t at(clock::time_point now) const {
    if (from_ == to_ || now - began_ >= duration_) return to_;
    const double share = std::max(0.0, (now - began_) / duration_);
    return from_ + static_cast<std::size_t>(share * real(to_ - from_));
  }

 private:
  std::size_t from_;
  std::size_t to_;
  clock::time_point began_;
  seconds duration_{0};
};

}  // namespace flyball::detail

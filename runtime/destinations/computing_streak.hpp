// Whether a destination's tasks only compute, and so share the local cores. Their durations say
// little about that: a short task mostly runs to its end, however many wait for a core.
#pragma once

#include <algorithm>
#include <cstddef>

#include "control/constants.hpp"

namespace flyball::detail {

class computing_streak {
 public:
  void add(bool computed, seconds duration) {
    count_ = computed ? count_ + 1 : 0;
    time_ = computed ? time_ + duration : seconds(0);
    if (!computed) last_wait_ = duration;
  }
  // Cache hits come in runs too, but take little of the time.
  [[nodiscard]] bool holds() const {
    constexpr std::size_t shortest = 4;
    return count_ >= shortest &&
           time_ >= std::max(constants::shortest_batch, shortest * last_wait_);
  }

  // After so long a silence they have begun to wait after all.
  [[nodiscard]] seconds stuck_after(seconds patience) const {
    return std::max(patience, constants::stuck_rounds * time_ / std::max<std::size_t>(count_, 1));
  }

 private:
  std::size_t count_ = 0;
  seconds time_{0};
  seconds last_wait_{0};
};

}  // namespace flyball::detail

// The wait before a retry, for streams and restarters alike.
#pragma once

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstddef>
#include <random>

#include <flyball/time.hpp>

#include "support/require.hpp"

namespace flyball::detail {

struct backoff_schedule {
  seconds first{0};
  seconds longest{0};

  void check() const {
    require(first >= seconds(0) && longest >= seconds(0),
            "backoff and max_backoff must be 0 or more");
  }

  // After so many failures, which is at least 1.
  [[nodiscard]] seconds at_most(std::size_t failures) const {
    constexpr std::size_t most_doublings = 60;
    return std::min(first * std::exp2(std::min(failures - 1, most_doublings)), longest);
  }
  // Shortened by up to half, so that what failed together does not come back together.
  [[nodiscard]] seconds draw(std::size_t failures, std::minstd_rand& chance) const {
    return at_most(failures) * std::uniform_real_distribution(0.5, 1.0)(chance);
  }
};

}  // namespace flyball::detail

// What the caller and the machine allow.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>

namespace flyball::detail {

[[nodiscard]] inline double real(std::size_t count) { return static_cast<double>(count); }

struct bounds {
  std::size_t least = 1;
  std::size_t most = 1;
  std::size_t cores = 0;  // 0 if the tasks run elsewhere

  // The nearest allowed whole number.
  [[nodiscard]] std::size_t fit(double load) const {
    if (load >= real(most)) return most;
    return std::max(least, static_cast<std::size_t>(std::round(std::max(load, 0.0))));
  }
};

// A weight as throughput counts it: sums stay finite, and tasks that all weigh nothing still count.
[[nodiscard]] inline double as_work(double weight) { return std::clamp(weight, 1e-30, 1e100); }

}  // namespace flyball::detail

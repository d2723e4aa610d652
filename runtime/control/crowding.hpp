// Whether work takes far longer than it used to with as many threads. That is how other instances
// show that arrive on the same bottleneck, and a pool that is crowded gives way more readily.
#pragma once

#include <cmath>
#include <cstddef>
#include <optional>

#include "control/bounds.hpp"
#include "control/constants.hpp"
#include "control/measurement.hpp"

namespace flyball::detail {

class crowding {
 public:
  [[nodiscard]] bool in(const measurement& home) const {
    return slower(home, constants::crowded) || queues(home);
  }

  // Surer than that: durations have also become alike, as time in a queue makes them.
  [[nodiscard]] bool queues(const measurement& home) const {
    return slower(home, constants::queued) &&
           home.deviation() < std::min(constants::alike, constants::narrowed * deviation_);
  }

  void add(const measurement& home, std::size_t load) {
    const double time = home.log_time() + std::sqrt(home.variance());
    // Under a larger load of its own, the pool's queue may be its own.
    const bool grown =
        real(load) > (in(home) ? constants::crowded : constants::climb_step) * real(load_);
    if (!calm_ || time < *calm_ || grown) {
      calm_ = time;
      load_ = load;
      deviation_ = home.deviation();
    }
  }

  // For when a cut has shown that the time is not a queue's.
  void forget() { calm_.reset(); }

 private:
  [[nodiscard]] bool slower(const measurement& home, double factor) const {
    return calm_ && !home.empty() &&
           home.log_time() - 2 * std::sqrt(home.variance()) > *calm_ + std::log(factor);
  }

  std::optional<double> calm_;  // the logarithm of the time for a unit of work
  std::size_t load_ = 0;
  double deviation_ = 0;
};

}  // namespace flyball::detail

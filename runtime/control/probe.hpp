// One comparison of two loads, side by side in time: a visit to the home load, one to the other,
// and one home again. A steady trend in the input cancels, and a jump shows as error.
#pragma once

#include <cstddef>
#include <deque>

#include "control/meter.hpp"

namespace flyball::detail {

struct visit {
  void add(const reading& next);
  // Whether far fewer tasks have ended than `before` would have it at `home`. A step off a cliff
  // makes a round take many times longer, and is not waited for.
  [[nodiscard]] bool collapsed(const measurement& before, std::size_t home) const;
  // What is known of such a visit.
  [[nodiscard]] measurement unfiltered(const measurement& before) const;

  measurement measured{};
  observation raw{};
  double most_running = 0;
};

// Whether the failures at the larger of two loads, `size` apart, are just its excess over what the
// service takes. Conflicts between tasks rise more gently.
[[nodiscard]] bool turns_away(const measurement& smaller, const measurement& larger, double size);

class comparison {
 public:
  // The slowdown from the smaller load to the larger. `rise` is whether `probe` had the larger.
  [[nodiscard]] slowdown around(const measurement& before, const measurement& probe,
                                const measurement& after, bool rise);
  // The same from two visits, with this share of the usual drift as error.
  [[nodiscard]] slowdown between(const measurement& smaller, const measurement& larger,
                                 double share) const;

 private:
  [[nodiscard]] double usual_drift() const;

  std::deque<double> drifts_;  // squared, beyond the noise
};

}  // namespace flyball::detail

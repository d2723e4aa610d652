#include "control/timeouts.hpp"

#include <algorithm>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

void timeouts::add(const reading& next, const meter& estimates, bool unsaturated) {
  if (next.timed_out > 0 && unsaturated && !seen()) length_ = estimates.failures().slow_failure();
  age_ += next.seen.elapsed;
  count_ += real(next.timed_out);
  successes_ += real(next.seen.succeeded);
  if (history_.empty() || successes_ > constants::climb_step * history_.back().second) {
    history_.emplace_back(age_, successes_);
  }
}

// They are compared with the successes that began as early. The first may have been a mishap.
double timeouts::slots_per_worker(seconds duration) const {
  if (!seen() || duration == seconds(0)) return 0;
  double as_early = 1;
  for (const auto& [age, count] : history_) {
    if (age - duration <= age_ - length_) as_early = std::max(count, 1.0);
  }
  return (count_ - 1) / as_early * (length_ / duration);
}

}  // namespace flyball::detail

#include "control/brake.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;

void brake::watch(const reading& next, double served, double refusals, const context& shared) {
  const seconds elapsed = next.seen.elapsed;
  since_shift_ += elapsed;
  since_success_ += elapsed;
  timeouts_ += real(next.timed_out);
  if (served > 0) {
    since_success_ = unanswered_ = seconds(0);
    const double share = served / (served + std::exchange(timeouts_, 0));
    success_share_ = std::lerp(success_share_, share, 1 / duration_memory);
  } else if (refusals > 0 || unanswered_ > seconds(0)) {
    unanswered_ += elapsed;
  }
  if (unanswered_ == seconds(0))
    recent_successes_ *= std::exp(-elapsed / shared.parameters.patience);
  recent_successes_ += served;
  timing_out_ = next.timed_out > 0 && timeouts_ * success_share_ > duration_memory &&
                since_success_ > full * shared.estimates.failures().slow_failure();
}

void brake::apply(const reading& next, double refusals, double load, double level, seconds unit,
                  const context& shared) {
  const bool round_over = since_shift_ >= shared.estimates.duration();
  const double failures = refusals + (timing_out_ ? real(next.timed_out) : 0);
  if (failures == 0) {
    if (since_success_ > seconds(0) || !round_over) return;
    factor_ = std::min(1.0, 2 * factor_);
    since_shift_ = seconds(0);
    return;
  }

  // A pool that has done little yet has not shown that the service takes its load at all.
  const seconds patience = shared.parameters.patience;
  const double one_in_patience = unit / patience / level;
  const double shown = std::max(recent_successes_, duration_memory) * one_in_patience *
                       std::exp2(2 * unanswered_ / patience);
  const bool told = next.seen.overloaded > 0;
  const double floor =
      told ? std::min(deepest_brake, one_in_patience) : deepest_brake * std::min(1.0, shown);

  double kept = std::max(0.5, 1 - slots_per_refusal * failures / std::max(load, 1.0));
  if (told && (factor_ == 1 || round_over)) {
    kept = 0.5;
  } else if (load < 2 && unanswered_ <= next.seen.elapsed) {
    kept = 1;  // at so small a load, the slot that one refusal holds is enough
  }
  factor_ = std::min(1.0, std::max(factor_ * kept, floor));
  since_shift_ = seconds(0);
}

}  // namespace flyball::detail

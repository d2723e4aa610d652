#include "control/tolerance.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;

double tolerance::depth() const {
  const double by_chance = share_ > negligible_failures ? run_per_odds * odds() + shortest_run : 0;
  return 1 + std::max(std::min(by_chance, evidence_), longest_run_);
}

double tolerance::excess(const reading& next, double load) {
  // A known refusal counts at once. So does a report of overload, unless less load has been shown
  // not to prevent those.
  const double reported = real(std::min(next.seen.overloaded, next.seen.failed));
  const double told = std::max(share_ > negligible_failures ? 0 : reported,
                               real(std::min(next.seen.refused, next.seen.failed)));
  const double quick = std::max({real(next.refused), reported, told}) - told;
  const double others = real(next.seen.ended()) - quick;
  // Tasks in new slots that have not failed at once count too, long before they end.
  const double started = others + std::max(0.0, load - std::exchange(last_load_, load));
  evidence_ += started * odds() / 2;
  const double balance =
      credit_ + started * (tolerated_odds * odds() + negligible_failures) - quick;
  credit_ = std::clamp(balance, 0.0, depth());
  const double beyond = std::ceil(std::max(0.0, -balance));

  if (const double counted = others + quick - beyond; counted > 0 && share_ > 0) {
    // Refusals use up the credit too, so the share may not rise on what passes.
    const double weight = -std::expm1(-counted * share_ / (tolerance_memory * depth()));
    const double found = (quick - beyond) / counted;
    share_ = std::min(std::lerp(share_, found, weight), accepted_);
    if (quick == 0) longest_run_ *= 1 - weight / tolerance_memory;
  }
  return told + beyond;
}

void tolerance::accept(const trial::acquittal& verdict) {
  accepted_ = share_ = std::max(share_, std::min(verdict.share, most_tolerated));
  longest_run_ = std::max(longest_run_, tolerated_runs * verdict.longest_run);
  evidence_ = verdict.failures;
  credit_ = depth();
}

void tolerance::reconsider(double served) {
  if (served * odds() > tolerance_memory * depth()) return;
  const double left = kept_on_appeal * odds();
  accepted_ = share_ = left / (1 + left);
  longest_run_ *= kept_on_appeal;
  evidence_ *= kept_on_appeal;
}

void tolerance::refill() {
  if (longest_run_ == 0) credit_ = depth() - 1;
}

}  // namespace flyball::detail

#include "resilience/restart/life_table.hpp"

#include <algorithm>
#include <cmath>
#include <iterator>

#include "support/require.hpp"

namespace flyball::detail {

life_table::life_table(std::span<const timed_attempt> attempts) {
  // Smaller differences come from arithmetic, not from the clock.
  constexpr double same_time = 1e-12;
  std::vector<timed_attempt> sorted;
  sorted.reserve(attempts.size());
  for (const timed_attempt& one : attempts) {
    require(std::isfinite(one.duration.count()) && one.duration >= seconds(0),
            "a duration must be finite and not negative");
    if (one.duration > seconds(0)) sorted.push_back(one);
  }
  std::ranges::sort(sorted, {}, &timed_attempt::duration);

  steps_.reserve(sorted.size());
  life_step step;
  for (auto next = sorted.begin(); next != sorted.end();) {
    const double gap = next->duration.count() - step.time;
    resolution_ = steps_.empty() ? gap : std::min(resolution_, gap);
    step.area += step.survival * gap;
    step.time = next->duration.count();
    step.at_risk = static_cast<double>(sorted.end() - next);
    step.events = 0;
    for (; next != sorted.end() && next->duration.count() <= step.time * (1 + same_time); ++next) {
      step.events += next->censored ? 0 : 1;
    }
    step.completed += step.events;
    step.cumulative_hazard += step.events / step.at_risk;
    step.hazard_variance += step.events / (step.at_risk * step.at_risk);
    step.survival *= 1 - step.events / step.at_risk;
    steps_.push_back(step);
  }
}

life_step life_table::at(double time) const {
  const auto after = std::ranges::upper_bound(steps_, time, {}, &life_step::time);
  life_step step = after == steps_.begin() ? life_step() : *std::prev(after);
  if (step.time < time) {
    step.area += step.survival * (time - step.time);
    step.time = time;
    step.at_risk = after == steps_.end() ? 0 : after->at_risk;
    step.events = 0;
  }
  return step;
}

double life_table::time_when_left(double share) const {
  constexpr double rounding = 1e-9;
  if (steps_.empty()) return 0;
  return std::partition_point(
             steps_.begin(), std::prev(steps_.end()),
             [&](const life_step& step) { return step.survival > share * (1 + rounding); })
      ->time;
}

}  // namespace flyball::detail

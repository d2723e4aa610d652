// The hazard rate as a curve: the jumps of the Nelson-Aalen estimate, smoothed with Epanechnikov's
// kernel, and where the paper's rule lands on it. It shows why the advice is what it is; the advice
// itself needs no kernel. Times are in seconds.
#pragma once

#include <optional>
#include <vector>

#include "resilience/restart/life_table.hpp"

namespace flyball::detail {

struct hazard_point {
  double time = 0;
  double hazard = 0;  // Eq. 7, but never below 0
  double error = 0;   // Eq. 8
  // The 95 % confidence band of Eq. 9; both are 0 with the hazard.
  double low = 0;
  double high = 0;
};

// For a time up to the last completion, and a bandwidth of at most half of that.
[[nodiscard]] hazard_point smoothed_hazard(const life_table& table, double bandwidth, double time);

struct hazard_curve {
  double bandwidth = 0;  // the one that minimises Eq. 10
  std::vector<hazard_point> points;
  // Where the rectangle t h equals the surface H (Eq. 6); of several, the one with the most H / t.
  std::optional<double> rule_time;
  bool extrapolated = false;
};

// Has no points if fewer than two distinct durations completed.
[[nodiscard]] hazard_curve fit_hazard(const life_table& table);

// Where the rule is met beyond `last`, if the hazard goes on in a straight line.
[[nodiscard]] std::optional<double> extrapolate_rule(const hazard_point& last,
                                                     double cumulative_hazard, double slope);

}  // namespace flyball::detail

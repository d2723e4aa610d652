// The closed forms of the TCC paper: friendliness (section 3.3) and sample sizes (section 3.4).
#pragma once

namespace flyball::detail {

// Eq. 1: q must exceed this.
[[nodiscard]] double least_friendly_gain(double growth_step);
// Eq. 2: w must be at least this.
[[nodiscard]] double least_friendly_cut(double growth_step, double required_gain);

// Z(probability) of the standard normal distribution.
[[nodiscard]] double normal_quantile(double probability);

// Eq. 12 to 14, as shares of the mean gap between completions before the step.
struct indifference_zone {
  double low;   // L
  double high;  // H

  [[nodiscard]] static indifference_zone around(double required_gain, double indifference);
};

// In all three, `noise` is (sigma / mu1)^2 of the gaps and `z` is Z(1 - alpha).

// Eq. 23: samples at each size that decide the worst case, a gain right on the threshold.
[[nodiscard]] double worst_case_samples(double noise, indifference_zone zone, double z);
// Eq. 24 as published. It is a quarter of Eq. 23, from which it is said to follow, and too few
// for the stated confidence; only the paper's rules use it.
[[nodiscard]] double first_samples(double noise, indifference_zone zone, double z);
// Eq. 25: samples after the step, which has shortened the mean gap by the share `shortening`.
[[nodiscard]] double second_samples(double noise, indifference_zone zone, double z,
                                    double shortening);

}  // namespace flyball::detail

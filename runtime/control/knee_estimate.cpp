#include "control/knee_estimate.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {
namespace {

using namespace constants;

// Loads from 1/e to 160,000, in steps of 2.5 %.
constexpr double lowest_log_load = -1;
constexpr double log_load_step = 0.025;
constexpr std::size_t load_count = 520;

double log_load_at(double place) { return lowest_log_load + place * log_load_step; }

// The model, in logarithms: the slowdown at a load over the knee.
double log_inflation(double over_knee, double sharpness) {
  constexpr double asymptote = 12;
  const double power = sharpness * over_knee;
  if (std::abs(power) > asymptote) return std::max(over_knee, 0.0);
  return std::log1p(std::exp(power)) / sharpness;
}

// Student's t with three degrees of freedom, unscaled: one wild measurement decides nothing.
double heavy_tailed(double squared_errors) {
  const double root = 3 / (3 + squared_errors);
  return root * root;
}

}  // namespace

knee_estimate::knee_estimate(const tuning& parameters) {
  const double most_inflation = friendly_margin * parameters.growth_step / parameters.required_gain;
  for (std::size_t i = 0; i < sharpness.size(); ++i) {
    const double s = sharpness.at(i);
    const auto too_much = [&](double at) {
      const double peak = std::log(peak_at);
      const double kept = log_inflation(at + peak, s) - log_inflation(at, s) - peak;
      return std::max(kept - std::log(parameters.keep),
                      log_inflation(at, s) - std::log(most_inflation));
    };
    double low = std::log(parameters.keep) - 1;
    double high = std::log(most_inflation) + 1;
    while (high - low > log_load_step / 10) {
      const double middle = std::midpoint(low, high);
      (too_much(middle) > 0 ? high : low) = middle;
    }
    above_knee_.at(i) = high;
  }
}

void knee_estimate::reset(double load, double doubt) {
  chance_.assign(load_count, {});
  mix_in(load, doubt, 1);
}

void knee_estimate::allow_above(double load, double chance) {
  mix_in(load * std::exp(2 * wide_doubt), wide_doubt, chance);
}

void knee_estimate::age() {
  // Each pass adds half a squared step to the variance.
  for (double blurred = 0; blurred < ageing * ageing;
       blurred += log_load_step * log_load_step / 2) {
    row below = chance_.front();
    for (std::size_t at = 0; at < load_count; ++at) {
      const row here = chance_[at];
      const row& above = chance_[std::min(at + 1, load_count - 1)];
      for (std::size_t i = 0; i < here.size(); ++i) {
        chance_[at][i] = (below[i] + 2 * here[i] + above[i]) / 4;
      }
      below = here;
    }
  }
}

void knee_estimate::allow_change(double load, double chance) { mix_in(load, wide_doubt, chance); }

void knee_estimate::mix_in(double load, double doubt, double share) {
  std::vector<double> prior(load_count);
  for (std::size_t at = 0; at < load_count; ++at) {
    prior[at] = heavy_tailed(std::pow((log_load_at(real(at)) - std::log(load)) / doubt, 2));
  }
  const double total = std::reduce(prior.begin(), prior.end()) * real(sharpness.size());
  for (std::size_t at = 0; at < load_count; ++at) {
    for (double& chance : chance_[at]) chance = std::lerp(chance, prior[at] / total, share);
  }
}

void knee_estimate::add(double smaller, double larger, const slowdown& found) {
  const double variance = found.variance + model_error * model_error;
  const double from = std::log(smaller);
  const double to = std::log(larger);
  // No queue makes work slower than in proportion to the load, or quicker.
  const double seen =
      std::clamp(found.value, -std::sqrt(variance), to - from + std::sqrt(variance));
  for (std::size_t at = 0; at < load_count; ++at) {
    for (std::size_t i = 0; i < sharpness.size(); ++i) {
      const double knee = log_load_at(real(at)) - above_knee_[i];
      const double miss =
          log_inflation(to - knee, sharpness[i]) - log_inflation(from - knee, sharpness[i]) - seen;
      chance_[at][i] *= heavy_tailed(miss * miss / variance);
    }
  }
  normalise();
}

void knee_estimate::normalise() {
  double total = 0;
  for (const row& chances : chance_) total += std::reduce(chances.begin(), chances.end());
  for (row& chances : chance_) {
    for (double& chance : chances) chance /= total;
  }
}

double knee_estimate::enough(double probability) const {
  double below = 0;
  for (std::size_t at = 0; at < load_count; ++at) {
    const double here = std::reduce(chance_[at].begin(), chance_[at].end());
    if (below + here > probability) {
      return std::exp(log_load_at(real(at) - 0.5 + (probability - below) / here));
    }
    below += here;
  }
  return std::exp(log_load_at(real(load_count)));
}

}  // namespace flyball::detail

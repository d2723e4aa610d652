#include "resilience/restart/hazard.hpp"

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <limits>
#include <span>

#include "resilience/restart/advice.hpp"

namespace flyball::detail {
namespace {

// Eq. 15 to 18: near either end of [0, end] it is cut off, and tilted to keep mass 1 and mean 0.
class hazard_kernel {
 public:
  hazard_kernel(double centre, double bandwidth, double end)
      : centre_(centre), bandwidth_(bandwidth) {
    const double q = std::min(centre, end - centre) / bandwidth;
    if (q >= 1) return;
    const double scale = std::pow(1 + q, 4) * (19 - 18 * q + 3 * q * q);
    alpha_ = 64 * (2 - 4 * q + 6 * q * q - 3 * q * q * q) / scale;
    beta_ = (centre < bandwidth ? 240 : -240) * (1 - q) * (1 - q) / scale;
  }

  [[nodiscard]] double weight(double time) const {
    const double x = (centre_ - time) / bandwidth_;
    return 0.75 * (1 - x * x) * (alpha_ + beta_ * x) / bandwidth_;
  }

  // Those of a sorted list that it reaches.
  template <class Timed>
  [[nodiscard]] std::span<const Timed> window(const std::vector<Timed>& all) const {
    return {std::ranges::upper_bound(all, centre_ - bandwidth_, {}, &Timed::time),
            std::ranges::upper_bound(all, centre_ + bandwidth_, {}, &Timed::time)};
  }

 private:
  double centre_;
  double bandwidth_;
  double alpha_ = 1;
  double beta_ = 0;
};

double last_completion(const life_table& table) {
  const double all = table.steps().back().completed;
  return std::ranges::lower_bound(table.steps(), all, {}, &life_step::completed)->time;
}

// Neighbouring jumps of H, taken as one so that trying a bandwidth costs the same for any sample.
struct jump_group {
  double time = 0;  // their centre
  double first = 0;
  double last = 0;
  double jump = 0;
  double squares = 0;
};

std::vector<jump_group> group_jumps(const life_table& table, double range) {
  constexpr std::size_t groups = 1024;
  const std::size_t most = 1 + table.steps().size() / groups;
  std::vector<jump_group> found;
  std::size_t members = most;
  for (const life_step& step : table.steps()) {
    if (step.events == 0) continue;
    if (step.time > 1.5 * range) break;  // beyond the widest kernel
    if (members == most || step.time - found.back().first > range / groups) {
      found.push_back({.first = step.time});
      members = 0;
    }
    jump_group& group = found.back();
    const double jump = step.events / step.at_risk;
    ++members;
    group.last = step.time;
    group.jump += jump;
    group.squares += jump * jump;
    group.time += (step.time - group.time) * jump / group.jump;
  }
  return found;
}

// Eq. 10 over [0, range]: the integrated squared error, but for a constant.
double cross_validate(const std::vector<jump_group>& groups, double bandwidth, double range,
                      double end) {
  const auto hazard = [&](const hazard_kernel& kernel) {
    double sum = 0;
    for (const jump_group& one : kernel.window(groups)) sum += kernel.weight(one.time) * one.jump;
    return sum;
  };
  const double cells = std::ceil(8 * range / bandwidth);
  double score = 0;
  double cell = 0;  // the next of the grid to integrate over; those that no kernel reaches add 0
  for (const jump_group& one : groups) {
    cell = std::max(cell, std::floor((one.time - bandwidth) / range * cells));
    while (cell < std::min(cells, (one.time + bandwidth) / range * cells)) {
      const double value = hazard({(cell + 0.5) * range / cells, bandwidth, end});
      score += value * value * range / cells;
      cell += 1;
    }
    if (one.time > range) continue;
    // A jump must not predict itself, nor a group that is too wide to count as one place.
    const double own = one.last - one.first < bandwidth / 2 ? one.squares : one.jump * one.jump;
    const hazard_kernel kernel(one.time, bandwidth, end);
    score -= 2 * (hazard(kernel) * one.jump - kernel.weight(one.time) * own);
  }
  return score;
}

double choose_bandwidth(const life_table& table, double end) {
  // The few attempts at risk in the far tail make jumps so large that they would decide alone.
  constexpr double tail = 0.05;
  constexpr double stride = 1.3;
  constexpr int tries = 45;
  const double range = std::min(end, table.time_when_left(tail));
  const std::vector<jump_group> groups = group_jumps(table, range);
  double best = range / 2;
  double least = std::numeric_limits<double>::infinity();
  for (int i = 0; i < tries; ++i) {
    const double bandwidth = range / 2 / std::pow(stride, i);
    if (bandwidth < table.resolution()) break;
    if (const double score = cross_validate(groups, bandwidth, range, end); score < least) {
      least = score;
      best = bandwidth;
    }
  }
  return best;
}

// Dense where durations are, and evenly spread besides.
std::vector<double> times_to_draw(const life_table& table, double end) {
  constexpr std::size_t count = 150;
  std::vector<double> times{end};
  for (std::size_t i = 1; i < count; ++i) {
    times.push_back(end * static_cast<double>(i) / count);
    times.push_back(
        std::min(end, table.steps()[(i - 1) * table.steps().size() / (count - 1)].time));
  }
  std::ranges::sort(times);
  times.erase(std::ranges::unique(times).begin(), times.end());
  return times;
}

// Unlike Algorithm 1, it passes over the noise at the first durations, and over crossings that are
// only a local optimum.
void apply_rule(const life_table& table, hazard_curve& curve) {
  const auto excess = [&](const hazard_point& point) {
    return point.time * point.hazard - table.at(point.time).cumulative_hazard;
  };
  double fastest = 0;
  for (std::size_t i = 1; i < curve.points.size(); ++i) {
    const life_step step = table.at(curve.points[i].time);
    const bool crosses = excess(curve.points[i - 1]) > 0 && excess(curve.points[i]) <= 0;
    const double rate = step.cumulative_hazard / step.time;
    if (crosses && step.completed >= least_completions && rate > fastest) {
      fastest = rate;
      curve.rule_time = step.time;
    }
  }
  const hazard_point& last = curve.points.back();
  const hazard_point& before = curve.points[curve.points.size() - 2];
  const double surface = table.at(last.time).cumulative_hazard;
  if (surface / last.time > fastest) {
    const double slope = (last.hazard - before.hazard) / (last.time - before.time);  // Eq. 11
    curve.rule_time = extrapolate_rule(last, surface, slope);
    curve.extrapolated = curve.rule_time.has_value();
  }
}

}  // namespace

hazard_point smoothed_hazard(const life_table& table, double bandwidth, double time) {
  constexpr double z_95 = 1.959963984540054;
  const hazard_kernel kernel(time, bandwidth, last_completion(table));
  double sum = 0;
  double variance = 0;
  for (const life_step& step : kernel.window(table.steps())) {
    const double weight = kernel.weight(step.time) / step.at_risk;
    sum += weight * step.events;
    variance += weight * weight * step.events;
  }
  // A boundary kernel is negative in places.
  hazard_point point{.time = time, .hazard = std::max(sum, 0.0), .error = std::sqrt(variance)};
  if (point.hazard > 0) {
    const double factor = std::exp(z_95 * point.error / point.hazard);
    point.low = point.hazard / factor;
    point.high = point.hazard * factor;
  }
  return point;
}

hazard_curve fit_hazard(const life_table& table) {
  hazard_curve curve;
  const auto has_events = [](const life_step& step) { return step.events > 0; };
  if (std::ranges::count_if(table.steps(), has_events) < 2) return curve;
  const double end = last_completion(table);
  curve.bandwidth = choose_bandwidth(table, end);
  for (const double time : times_to_draw(table, end)) {
    curve.points.push_back(smoothed_hazard(table, curve.bandwidth, time));
  }
  apply_rule(table, curve);
  return curve;
}

// From (t + d)(h + s d) = H + h d + s d^2 / 2. The paper's Eq. 12 multiplies where it should add.
std::optional<double> extrapolate_rule(const hazard_point& last, double cumulative_hazard,
                                       double slope) {
  const double excess = last.time * last.hazard - cumulative_hazard;
  if (slope >= 0 || excess <= 0) return std::nullopt;
  return std::sqrt(last.time * last.time - 2 * excess / slope);
}

}  // namespace flyball::detail

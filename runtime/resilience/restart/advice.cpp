// A restart pays where an attempt has longer to go than a fresh start would take. That is tested at
// every duration in the sample, and only then is the best timeout looked for.
#include "resilience/restart/advice.hpp"

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <numbers>
#include <optional>
#include <ranges>
#include <span>
#include <vector>

#include "support/require.hpp"

namespace flyball::detail {
namespace {

struct timeout_candidate {
  double time = 0;
  double survival = 0;
  double fresh = 0;     // see fresh_start()
  double evidence = 0;  // that going on takes longer than a fresh start, in standard deviations
};

// What the goal minimises. For the tail, the inverse of the rate H/t at which the chance of having
// no result decays. Its optimum is where the rectangle t h equals the surface H (Eq. 6).
double fresh_start(const life_step& timeout, const restart_advice_options& options) {
  return options.goal == restart_goal::mean
             ? options.cost.count() + mean_with_restart(timeout, options.cost)
             : (options.cost.count() + timeout.time) / -std::log(timeout.survival);
}

// The root of the likelihood ratio for two exponential means. Waiting times without memory are the
// border between those that gain from a restart and those that lose.
double evidence_of_longer(double fresh, double fresh_count, double rest, double rest_count) {
  if (rest <= fresh) return 0;
  const double count = fresh_count + rest_count;
  const double ratio = rest / fresh;
  const double gain =
      count * std::log((fresh_count + rest_count * ratio) / count) - rest_count * std::log(ratio);
  return std::sqrt(2 * std::max(gain, 0.0));
}

// The timeouts that seem to pay, in rising order.
std::vector<timeout_candidate> paying_timeouts(const life_table& table,
                                               const restart_advice_options& options) {
  // Attempts count as ending with the second longest. So a lone straggler proves nothing, and
  // nothing is assumed about what censored attempts would have gone on to do.
  std::span<const life_step> steps = table.steps();
  if (!steps.empty() && steps.back().at_risk < 2) steps = steps.first(steps.size() - 1);
  std::vector<timeout_candidate> found;
  double tail_variance = 0;
  for (std::size_t next = steps.size(); next-- > 1;) {
    life_step timeout = steps[next - 1];
    const double weight = timeout.survival / steps[next].at_risk;
    const double ending = next + 1 == steps.size() ? steps[next].at_risk : steps[next].events;
    tail_variance += ending * weight * weight;
    if (timeout.completed < least_completions) break;
    if (timeout.events == 0) continue;

    timeout.time += table.resolution();
    timeout.area += timeout.survival * table.resolution();
    const double fresh = fresh_start(timeout, options);
    const double rest = (steps.back().area - timeout.area) / timeout.survival;
    // Without censoring, the number of attempts that went on.
    const double rest_count = timeout.survival * timeout.survival / tail_variance;
    const double evidence = evidence_of_longer(fresh, timeout.completed, rest, rest_count);
    if (evidence <= 0) continue;
    found.push_back(
        {.time = timeout.time, .survival = timeout.survival, .fresh = fresh, .evidence = evidence});
  }
  std::ranges::reverse(found);
  return found;
}

// The chance of so much evidence at any of the timeouts tried, if none pays: the usual
// approximation for the maximum of a standardised Brownian bridge, on one side.
bool is_real(std::span<const timeout_candidate> candidates, double attempts, double confidence) {
  if (candidates.empty()) return false;
  const double z = std::ranges::max(candidates, {}, &timeout_candidate::evidence).evidence;
  const double density = std::exp(-z * z / 2) / std::sqrt(2 * std::numbers::pi);
  const double log_odds_range = std::log(attempts * attempts / (2 * least_completions));
  return z > 1 && density * ((z - 1 / z) * log_odds_range / 2 + 2 / z) <= 1 - confidence;
}

// The standard error of fresh_start(), as a share of it.
double fresh_start_error(const life_step& timeout, restart_goal goal) {
  const double spread = std::sqrt(timeout.hazard_variance);
  return goal == restart_goal::mean ? spread * timeout.survival / (1 - timeout.survival)
                                    : spread / timeout.cumulative_hazard;
}

// Optima are flat, so noise decides where the lowest point of the estimate lies. The centre of its
// valley is much steadier, and errs long, because that is the valley's gentle side.
double choose_timeout(std::span<const timeout_candidate> candidates, const life_table& table,
                      const restart_advice_options& options) {
  constexpr double negligible = 0.01;
  constexpr double stride = 0.01;  // in the logarithm of time
  const timeout_candidate lowest = std::ranges::min(candidates, {}, &timeout_candidate::fresh);
  const double error = fresh_start_error(table.at(lowest.time), options.goal);
  const double depth = lowest.fresh * std::max(negligible, 2 * error);

  double weights = 0;
  double sum = 0;
  const double from = std::log(candidates.front().time);
  const life_step& last = table.steps().back();
  for (int i = 0; from + i * stride < std::log(last.time); ++i) {
    const double fresh = fresh_start(table.at(std::exp(from + i * stride)), options);
    const double excess = std::max(0.0, fresh - lowest.fresh) / depth;
    const double weight = std::exp(-excess * excess / 2);
    weights += weight;
    sum += weight * i;
  }
  if (!(weights > 0)) return lowest.time;
  const life_step centre = table.at(std::exp(from + sum / weights * stride));
  // It may lie on a ridge between two valleys, or where waiting is as good.
  const double rest = (last.area - centre.area) / centre.survival;
  return fresh_start(centre, options) < std::min(lowest.fresh + depth, rest) ? centre.time
                                                                             : lowest.time;
}

time_to_result result_with_restart(const life_table& table, const life_step& timeout, seconds cost,
                                   double late_share) {
  const double restarts = std::ceil(std::log(late_share) / std::log(timeout.survival)) - 1;
  const double last = table.time_when_left(late_share / std::pow(timeout.survival, restarts));
  return {.mean = seconds(mean_with_restart(timeout, cost)),
          .p99 = restarts * (seconds(timeout.time) + cost) + seconds(last)};
}

// The mean, if a call begins at each attempt and a restart goes on with the next.
seconds mean_in_order(std::span<const timed_attempt> attempts, seconds timeout, seconds cost) {
  seconds sum{0};
  seconds call{0};
  double calls = 0;
  for (const timed_attempt& one : attempts | std::views::reverse) {
    if (one.duration == seconds(0)) continue;
    const bool cut = one.censored || one.duration > timeout;
    call = cut ? std::min(one.duration, timeout) + cost + call : one.duration;
    sum += call;
    ++calls;
  }
  return sum / calls;
}

}  // namespace

void check_advice_options(const restart_advice_options& options) {
  require(std::isfinite(options.cost.count()) && options.cost >= seconds(0),
          "the cost of a restart must be 0 or more");
  require(options.confidence >= 0.5 && options.confidence < 1,
          "a restart's confidence must be at least 0.5 and below 1");
  require(options.max_extra_attempts.value_or(0) >= 0, "max_extra_attempts must be 0 or more");
}

double mean_with_restart(const life_step& timeout, seconds cost) {
  return (timeout.area + cost.count() * timeout.survival) / (1 - timeout.survival);
}

restart_advice advise_restart(std::span<const timed_attempt> attempts, const life_table& table,
                              const restart_advice_options& options) {
  constexpr double late_share = 0.01;
  check_advice_options(options);
  if (table.steps().empty()) return {};
  const time_to_result as_it_is{.mean = seconds(table.steps().back().area),
                                .p99 = seconds(table.time_when_left(late_share))};
  const auto real = [&](std::span<const timeout_candidate> some) {
    return is_real(some, table.steps().front().at_risk, options.confidence);
  };
  const std::vector<timeout_candidate> paying = paying_timeouts(table, options);
  if (!real(paying)) return {.without_restart = as_it_is, .as_advised = as_it_is};

  const auto too_dear = [&](const timeout_candidate& one) {
    return options.max_extra_attempts &&
           one.survival / (1 - one.survival) > *options.max_extra_attempts;
  };
  const std::span affordable(std::ranges::partition_point(paying, too_dear), paying.end());
  const life_step timeout =
      table.at(choose_timeout(real(affordable) ? affordable : std::span(paying), table, options));
  const time_to_result restarting = result_with_restart(table, timeout, options.cost, late_share);
  const seconds replayed = mean_in_order(attempts, seconds(timeout.time), options.cost);
  return {.restart_after = seconds(timeout.time),
          .share_cut = timeout.survival,
          .without_restart = as_it_is,
          .as_advised = restarting,
          .slow_spells = replayed > (as_it_is.mean + restarting.mean) / 2};
}

}  // namespace flyball::detail

flyball::restart_advice flyball::advise_restart(std::span<const timed_attempt> attempts,
                                                const restart_advice_options& options) {
  return detail::advise_restart(attempts, detail::life_table(attempts), options);
}

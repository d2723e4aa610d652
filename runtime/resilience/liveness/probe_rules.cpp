#include "resilience/liveness/probe_rules.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <string>
#include <vector>

#include "support/require.hpp"
#include "support/text.hpp"

namespace flyball {
namespace detail {
namespace {

bool positive_and_finite(double value) { return value > 0 && std::isfinite(value); }

std::string in_seconds_text(seconds time) { return format_number(time.count()) + " s"; }

// So that a figure copied from an error message is accepted.
bool clearly_below(double value, double least) { return value < least * (1 - 1e-8); }

// The least r with p^r <= alpha. The tolerance keeps 0.1 and 1e-5 from giving 6.
int probe_length(const probe_options& options) {
  constexpr double most_pings = 1000;
  require(options.loss_rate >= 0 && options.loss_rate < 1,
          "loss_rate must be at least 0 and below 1");
  require(options.false_alarm_rate > 0 && options.false_alarm_rate <= 1,
          "false_alarm_rate must be above 0 and at most 1");
  const double pings =
      std::ceil(std::log(options.false_alarm_rate) / std::log(options.loss_rate) - 1e-9);
  require(pings <= most_pings,
          "loss_rate and false_alarm_rate ask for more than 1000 pings in a probe");
  return std::max(1, static_cast<int>(pings));
}

// Finds the one scale for which the values clamp(scale * shape, low, high), each times its cost,
// add up to `total`. Each round solves without the bounds, then pins the side that oversteps more,
// as those values stay pinned in the solution (Bitran and Hax's method).
std::vector<double> scale_within(std::span<const double> shape, std::span<const double> cost,
                                 double low, double high, double total) {
  std::vector<double> values(shape.size());
  std::vector<std::size_t> open(shape.size());
  std::iota(open.begin(), open.end(), std::size_t{0});
  while (!open.empty()) {
    double unit = 0;
    for (const std::size_t i : open) unit += cost[i] * shape[i];
    if (unit == 0) break;
    const double scale = total / unit;
    double cut = 0;
    for (const std::size_t i : open) {
      values[i] = std::clamp(scale * shape[i], low, high);
      cut += cost[i] * (scale * shape[i] - values[i]);
    }
    const auto pin = [&](std::size_t i) {
      const bool pinned = values[i] == (cut > 0 ? high : low);
      if (pinned) total -= cost[i] * values[i];
      return pinned;
    };
    if (cut == 0 || std::erase_if(open, pin) == 0) break;
  }
  return values;
}

}  // namespace

probe_rules::probe_rules(const probe_options& options)
    : options_(options),
      pings_(probe_length(options)),
      pings_while_up_((1 - std::pow(options.loss_rate, pings_)) / (1 - options.loss_rate)) {
  require(options.ping_timeout >= seconds(0) && options.ping_timeout <= std::chrono::days(1),
          "ping_timeout must be from 0 to a day");
  require(positive_and_finite(options.ping_size), "ping_size must be above 0");
  const auto at_least = [&](const std::string& what, seconds asked, double probes) {
    require(positive_and_finite(asked.count()), (what + " must be above 0 and finite").c_str());
    if (!clearly_below(asked.count(), probes * probe_time().count())) return;
    throw std::invalid_argument(
        "flyball: " + what + " of " + in_seconds_text(asked) + " is impossible with " +
        std::to_string(pings_) + " pings of " + in_seconds_text(options.ping_timeout) +
        " to a probe; the least is " + in_seconds_text(probes * probe_time()));
  };
  if (options.worst_case) at_least("a worst_case", *options.worst_case, 2);
  if (const auto* target = std::get_if<latency_target>(&options.goal)) {
    at_least("a latency target", target->mean, 1.5);
  } else if (const auto* budget = std::get_if<bandwidth_budget>(&options.goal)) {
    require(positive_and_finite(budget->bytes_per_second), "a bandwidth budget must be above 0");
  } else {
    const seconds period = std::get<fixed_period>(options.goal).period;
    at_least("a period", period, 1);
    if (clearly_below(longest_period().count(), period.count())) {
      throw std::invalid_argument("flyball: this worst_case allows a period of at most " +
                                  in_seconds_text(longest_period()));
    }
  }
}

seconds probe_rules::longest_period() const {
  const seconds unbounded(std::numeric_limits<double>::infinity());
  return std::max(probe_time(), options_.worst_case.value_or(unbounded) - probe_time());
}

bool probe_rules::affords(double pings) const {
  const auto* budget = std::get_if<bandwidth_budget>(&options_.goal);
  return budget == nullptr || !clearly_below(budget->bytes_per_second,
                                             pings * options_.ping_size / longest_period().count());
}

void probe_rules::require_affordable(std::size_t nodes, double pings) const {
  if (affords(pings)) return;
  const double budget = std::get<bandwidth_budget>(options_.goal).bytes_per_second;
  const double round = pings * options_.ping_size;
  const double needed = round / longest_period().count();
  throw std::invalid_argument("flyball: for " + std::to_string(nodes) + " nodes, a worst_case of " +
                              in_seconds_text(*options_.worst_case) + " needs " +
                              format_number(needed) + " bytes/s; the budget of " +
                              format_number(budget) + " bytes/s allows a worst_case of " +
                              in_seconds_text(seconds(round / budget) + probe_time()));
}

// Eq. 4 and 6, with q kept for each node: the nodes probed most are also those most often down, so
// one average q would overspend.
probe_plan probe_rules::plan(std::span<const node_profile> nodes) const {
  probe_plan made{.pings_per_probe = pings_};
  if (nodes.empty()) return made;
  std::vector<double> rates(nodes.size());
  std::vector<double> shape(nodes.size());
  made.expected_pings.resize(nodes.size());
  const bool all_down = std::ranges::all_of(
      nodes, [](const node_profile& node) { return std::isinf(node.recovery_time.count()); });
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    const auto& [lifetime, recovery_time] = nodes[i];
    const double up = options_.set == node_set::dynamic ? 1 : lifetime / (lifetime + recovery_time);
    made.expected_pings[i] = up * pings_while_up_ + (1 - up) * pings_;
    // A node that is down cannot fail.
    rates[i] = up > 0 || all_down ? 1 / lifetime.count() : 0;
    shape[i] = std::sqrt(made.expected_pings[i] * lifetime.count());
  }
  const double all_rates = std::reduce(rates.begin(), rates.end());
  const double shortest = probe_time().count();
  const double longest = longest_period().count();

  std::vector<double> periods;
  if (const auto* target = std::get_if<latency_target>(&options_.goal)) {
    periods = scale_within(shape, rates, shortest, longest,
                           2 * (target->mean.count() - shortest) * all_rates);
  } else if (const auto* budget = std::get_if<bandwidth_budget>(&options_.goal)) {
    // Bandwidth is linear in the frequencies.
    for (double& one : shape) one = 1 / one;
    periods = scale_within(shape, made.expected_pings, 1 / longest, 1 / shortest,
                           budget->bytes_per_second / options_.ping_size);
    for (double& one : periods) one = 1 / one;
  } else {
    periods.assign(nodes.size(), std::get<fixed_period>(options_.goal).period.count());
  }

  made.periods = std::vector<seconds>(periods.begin(), periods.end());
  for (std::size_t i = 0; i < nodes.size(); ++i) {
    made.bytes_per_second += options_.ping_size * made.expected_pings[i] / periods[i];
    made.mean_latency += made.periods[i] * rates[i];
  }
  made.mean_latency = made.mean_latency / (2 * all_rates) + probe_time();
  made.worst_latency = std::ranges::max(made.periods) + probe_time();
  return made;
}

}  // namespace detail

probe_plan plan_probes(std::span<const node_profile> nodes, const probe_options& options) {
  const detail::probe_rules rules(options);
  for (const node_profile& node : nodes) {
    detail::require(detail::positive_and_finite(node.lifetime.count()),
                    "a node's lifetime must be above 0 and finite");
    detail::require(node.recovery_time.count() >= 0, "a node's recovery_time must be 0 or more");
  }
  probe_plan made = rules.plan(nodes);
  rules.require_affordable(nodes.size(),
                           std::reduce(made.expected_pings.begin(), made.expected_pings.end()));
  return made;
}

}  // namespace flyball

// flyball idle: replays an activity trace with fixed, adaptive, predictive and optimal timeouts.
#include <algorithm>
#include <stdexcept>
#include <string>
#include <vector>

#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include "chart.hpp"
#include "command.hpp"
#include "common/output_file.hpp"
#include "common/trace_table.hpp"
#include "common/values.hpp"
#include "idle/replay.hpp"

namespace flyball::cli {
namespace {

// The defaults are the paper's for a threshold of five minutes, and scale with the threshold.
idle_options read_idle_policy(const arguments& given) {
  const auto time = [&](std::string_view name, seconds otherwise) {
    const auto text = given.text(name);
    return text ? parse_time(name, *text).value : otherwise;
  };
  const seconds threshold = time("--bump-threshold", std::chrono::minutes(5));
  if (threshold == seconds(0)) throw std::invalid_argument("--bump-threshold must be above 0");
  const seconds most = time("--max", 3 * threshold);
  const seconds least = time("--min", std::min(most, threshold / 5));
  if (least > most) {
    throw std::invalid_argument(fmt::format("--min must not exceed --max, {:g} s", most.count()));
  }
  return {.initial = std::clamp(time("--initial", threshold), least, most),
          .min = least,
          .max = most,
          .bump_threshold = threshold,
          .predicted_timeout = time("--predicted", 2 * threshold / 5)};
}

idle_costs replay_fixed(const activity& trace, const idle_options& policy, seconds timeout) {
  return replay_timeouts(trace,
                         {.min = timeout, .max = timeout, .bump_threshold = policy.bump_threshold});
}

struct idle_row {
  std::string key;
  std::string title;
  idle_costs costs;
};

// The first is the conservative fixed timeout, and the last the optimum.
std::vector<idle_row> compare_idle_policies(const activity& trace, const idle_options& predictive) {
  idle_options adaptive = predictive;
  adaptive.predicted_timeout.reset();
  idle_options additive = adaptive;
  additive.growth = additive.shrinkage = 1;
  additive.increase = adaptive.bump_threshold;
  additive.decrease = adaptive.bump_threshold / 5;
  const auto fixed = [&](const char* key, seconds timeout) {
    return idle_row{key, fmt::format("fixed, {:g} s", timeout.count()),
                    replay_fixed(trace, adaptive, timeout)};
  };
  return {fixed("fixed", adaptive.max),
          fixed("fixed_initial", adaptive.initial),
          {"adaptive", "adaptive", replay_timeouts(trace, adaptive)},
          {"additive", "additive", replay_timeouts(trace, additive)},
          {"predictive", "predictive", replay_timeouts(trace, predictive)},
          {"optimal", "optimal", replay_optimum(trace, adaptive.bump_threshold)}};
}

nlohmann::ordered_json idle_json(const activity& group, const std::vector<idle_row>& rows) {
  nlohmann::ordered_json result{{"clients", group.clients.size()}};
  for (const auto& [key, title, costs] : rows) {
    // A ratio to nothing is written as null.
    result["policies"][key] = {{"held_s", costs.held.count()},
                               {"held_over_fixed", costs.held / rows.front().costs.held},
                               {"held_over_optimal", costs.held / rows.back().costs.held},
                               {"opens", costs.opens},
                               {"bumps", costs.bumps},
                               {"severity", costs.severity},
                               {"mean_use", costs.held / group.length},
                               {"peak_use", costs.peak}};
  }
  return result;
}

void print_idle_table(std::string_view kind, const activity& group,
                      const std::vector<idle_row>& rows) {
  fmt::print("\n{} clients: {}\n", kind, group.clients.size());
  if (group.clients.empty()) return;
  fmt::print("{:<16} {:>12} {:>9} {:>8} {:>8} {:>9} {:>9} {:>9}\n", "policy", "held, s", "of fixed",
             "opens", "bumps", "severity", "mean use", "peak use");
  const seconds fixed = rows.front().costs.held;
  for (const auto& [key, title, costs] : rows) {
    fmt::print("{:<16} {:>12.8g} {:>9} {:>8} {:>8} {:>9.1f} {:>9.2f} {:>9}\n", title,
               costs.held.count(),
               fixed > seconds(0) ? fmt::format("{:.1f} %", 100 * costs.held / fixed) : "",
               costs.opens, costs.bumps, costs.severity, costs.held / group.length, costs.peak);
  }
}

charts::chart idle_chart(const activity& group, const idle_options& policy) {
  constexpr int steps = 14;
  const auto place = [&](const idle_costs& costs) {
    return charts::point{costs.held / group.length, static_cast<double>(costs.bumps)};
  };
  charts::chart picture{.title = "Bumps against resources held",
                        .x = {.title = "mean number held"},
                        .y = {.title = "bumps"}};
  charts::series fixed{fmt::format("fixed, {:g} to {:g} s", policy.min.count(), policy.max.count()),
                       {},
                       charts::mark::dashed};
  for (int step = 0; step <= steps; ++step) {
    const seconds timeout = policy.min + (policy.max - policy.min) * step / steps;
    fixed.points.push_back(place(replay_fixed(group, policy, timeout)));
  }
  picture.lines.push_back(fixed);
  for (const auto& [key, title, costs] : compare_idle_policies(group, policy)) {
    if (key.starts_with("fixed")) continue;
    picture.lines.push_back({title, {place(costs)}, charts::mark::dots});
  }
  return picture;
}

int run_idle(const arguments& given) {
  const idle_options policy = read_idle_policy(given);
  const output_file plot(given, "--plot", "TRACE");
  activity ordinary = read_activity(given);
  const activity busy = take_always_busy(ordinary, policy.bump_threshold);
  if (plot) {
    const activity& shown = ordinary.clients.empty() ? busy : ordinary;
    plot.write(charts::to_svg(idle_chart(shown, policy)));
  }
  if (given.has("--json")) {
    nlohmann::ordered_json result{{"length_s", ordinary.length.count()},
                                  {"bump_threshold_s", policy.bump_threshold.count()}};
    result.update(idle_json(ordinary, compare_idle_policies(ordinary, policy)));
    result["always_busy"] = idle_json(busy, compare_idle_policies(busy, policy));
    fmt::print("{}\n", result.dump());
    return 0;
  }
  fmt::print("{:.4g} hours; a bump is a use within {:g} s of a close\n",
             ordinary.length / std::chrono::hours(1), policy.bump_threshold.count());
  print_idle_table("Ordinary", ordinary, compare_idle_policies(ordinary, policy));
  print_idle_table("Always-busy", busy, compare_idle_policies(busy, policy));
  return 0;
}

command idle_command() {
  return {
      .name = "idle",
      .summary = "What would fixed and adaptive idle timeouts have cost on this activity?",
      .example = "flyball idle requests.csv --bump-threshold 1min --plot idle.svg",
      .parameters =
          {{"TRACE", "FILE",
            "A table of time_s and client, or an access log; - for standard input; 256 MiB at most",
            true},
           {"--bump-threshold", "TIME",
            "M: a use this soon after a close is a bump (default 5min)"},
           {"--initial", "TIME", "Where adaptive timeouts start (default M)"},
           {"--min", "TIME", "Their lower bound (default M/5)"},
           {"--max", "TIME", "Their upper bound, and the fixed timeout to beat (default 3M)"},
           {"--predicted", "TIME", "The timeout while activity is periodic (default 2M/5)"},
           {"--time-column", "NAME", "The times' heading, or their column's number"},
           {"--client-column", "NAME", "The same for the clients"},
           time_unit_option(),
           separator_option(),
           all_rows_flag(),
           decimal_mark_option(),
           {"--plot", "OUT.svg", "Draw bumps against resources held"},
           json_flag()},
      .run = run_idle};
}

const bool idle_added = add_command(idle_command);

}  // namespace
}  // namespace flyball::cli

// flyball liveness: replays an availability trace against the fixed-period detector.
#include <algorithm>
#include <array>
#include <stdexcept>
#include <string>
#include <utility>

#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include "chart.hpp"
#include "command.hpp"
#include "common/output_file.hpp"
#include "common/trace_table.hpp"
#include "common/values.hpp"
#include "liveness/replay.hpp"
#include "resilience/liveness/probe_rules.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

lifetime_estimator parse_estimator(std::string_view name) {
  if (name == "decayed-rate") return lifetime_estimator::decayed_rate;
  if (name == "moving-average") return lifetime_estimator::moving_average;
  if (name == "exponential-average") return lifetime_estimator::exponential_average;
  if (name == "hybrid") return lifetime_estimator::hybrid;
  throw std::invalid_argument(fmt::format(
      "--estimator must be decayed-rate, moving-average, exponential-average or hybrid, not '{}'",
      name));
}

replay_setup read_replay_setup(const arguments& given) {
  replay_setup setup;
  probe_options& probing = setup.probing;
  const auto read_share = [&](std::string_view name, double& share) {
    const auto text = given.text(name);
    if (!text) return;
    share = detail::parse_number<double>(detail::trim(*text)).value_or(-1);
    if (share >= 0 && share < 1) return;
    throw std::invalid_argument(
        fmt::format("{} must be a share of 0 or more and below 1, not '{}'", name, *text));
  };
  read_share("--loss", probing.loss_rate);
  read_share("--false-alarms", probing.false_alarm_rate);
  const seconds period = parse_time("--period", given.text("--period").value_or("60s")).value;
  if (period < std::chrono::milliseconds(1) || period > std::chrono::days(30)) {
    throw std::invalid_argument("--period must be from 1 ms to 30 days");
  }
  probing.goal = fixed_period{period};
  if (const auto text = given.text("--ping-timeout")) {
    probing.ping_timeout = parse_time("--ping-timeout", *text).value;
  }
  if (const auto text = given.text("--worst-case")) {
    probing.worst_case = parse_time("--worst-case", *text).value;
  }
  if (const auto size = given.count("--ping-size", 1, 1'000'000)) {
    probing.ping_size = static_cast<double>(*size);
  }
  if (const auto text = given.text("--estimator")) setup.estimator = parse_estimator(*text);
  return setup;
}

charts::chart latency_chart(const availability& trace, replay_setup setup) {
  const detail::probe_rules rules(setup.probing);
  const seconds middle = std::get<fixed_period>(setup.probing.goal).period;
  charts::series fixed{"fixed period", {}, charts::mark::dashed};
  charts::series ours{"flyball", {}, charts::mark::line_and_dots};
  setup.effort = 0.5;
  for (const double factor : {4.0, 2.0, 1.0, 0.5, 0.25}) {
    setup.probing.goal =
        fixed_period{std::clamp(factor * middle, rules.probe_time(), rules.longest_period())};
    const auto add = [&](charts::series& line, detector_kind kind) {
      const detection found = replay(trace, setup, kind);
      line.points.push_back({found.bytes_per_second, found.latency.count()});
    };
    add(fixed, detector_kind::fixed);
    add(ours, detector_kind::least_latency);
  }
  return {.title = "Time to detect a failure",
          .x = {.title = "bandwidth, bytes/s", .logarithmic = true},
          .y = {.title = "mean latency, s"},
          .lines = {ours, fixed}};
}

int run_liveness(const arguments& given) {
  const replay_setup setup = read_replay_setup(given);
  const detail::probe_rules rules(setup.probing);
  const output_file plot(given, "--plot", "TRACE");
  const availability trace = read_availability(given);
  const detection fixed = replay(trace, setup, detector_kind::fixed);
  const detection quick = replay(trace, setup, detector_kind::least_latency);
  const detection frugal = replay(trace, setup, detector_kind::least_bandwidth);
  const double latency = latency_ratio(trace, setup.probing, quick);
  const double bandwidth = bandwidth_ratio(trace, setup.probing, frugal);
  if (plot) plot.write(charts::to_svg(latency_chart(trace, setup)));

  const auto detectors = std::to_array<std::pair<std::string, detection>>(
      {{"fixed_period", fixed}, {"least_latency", quick}, {"least_bandwidth", frugal}});
  if (given.has("--json")) {
    nlohmann::ordered_json result{{"nodes", trace.nodes},
                                  {"failures", trace.failures},
                                  {"length_s", trace.length().count()},
                                  {"pings_per_probe", rules.pings_per_probe()},
                                  {"latency_ratio", latency},
                                  {"bandwidth_ratio", bandwidth}};
    for (const auto& [name, found] : detectors) {
      result["detectors"][name] = {{"latency_s", found.latency.count()},
                                   {"recovery_latency_s", found.recovery_latency.count()},
                                   {"bytes_per_second", found.bytes_per_second},
                                   {"missed", found.missed}};
    }
    fmt::print("{}\n", result.dump());
    return 0;
  }
  fmt::print("{} nodes, {} failures in {:.4g} days\n\n", trace.nodes, trace.failures,
             trace.length() / std::chrono::days(1));
  fmt::print("{:<16} {:>10} {:>12} {:>13} {:>8}\n", "detector", "bytes/s", "failure, s",
             "recovery, s", "missed");
  for (auto [name, found] : detectors) {
    std::ranges::replace(name, '_', ' ');
    fmt::print("{:<16} {:>10.5g} {:>12.4g} {:>13.4g} {:>8.1f}\n", name, found.bytes_per_second,
               found.latency.count(), found.recovery_latency.count(), found.missed);
  }
  fmt::print(
      "\nAgainst a fixed period: {:.2f} times the latency at equal bandwidth, or {:.2f} times the "
      "bandwidth at equal latency.\n",
      latency, bandwidth);
  return 0;
}

command liveness_command() {
  return {
      .name = "liveness",
      .summary = "How much sooner would planned probes have found these failures?",
      .example = "flyball liveness uptime.csv --period 30s --plot latency.svg",
      .parameters =
          {{"TRACE", "FILE",
            "A table of node, start_s, end_s and up; - for standard input; 256 MiB at most", true},
           {"--period", "TIME", "Of the fixed-period detector to compare with (default 60s)"},
           {"--worst-case", "TIME", "The longest that any failure may go unreported"},
           {"--ping-timeout", "TIME", "How long a ping is awaited (default 1s)"},
           {"--ping-size", "BYTES", "Of one ping (default 64)"},
           {"--loss", "SHARE", "Of pings to live nodes that go unanswered (default 0.01)"},
           {"--false-alarms", "SHARE", "Of probes that may find a live node dead (default 1e-6)"},
           {"--estimator", "NAME",
            "decayed-rate (default), moving-average, exponential-average or hybrid"},
           {"--node-column", "NAME", "The nodes' heading, or their column's number"},
           {"--start-column", "NAME", "The same for the intervals' starts"},
           {"--end-column", "NAME", "The same for their ends"},
           {"--up-column", "NAME", "The same for their states: 1 or 0, up or down"},
           time_unit_option(),
           separator_option(),
           all_rows_flag(),
           decimal_mark_option(),
           {"--plot", "OUT.svg", "Draw latency against bandwidth"},
           json_flag()},
      .run = run_liveness};
}

const bool liveness_added = add_command(liveness_command);

}  // namespace
}  // namespace flyball::cli

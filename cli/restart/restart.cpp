// flyball restart: whether and when to restart, from measured durations.
#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <string>

#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include "command.hpp"
#include "common/input_table.hpp"
#include "common/output_file.hpp"
#include "resilience/restart/advice.hpp"
#include "restart/durations.hpp"
#include "restart/plot.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

struct restart_findings {
  std::string column;
  std::optional<time_unit> unit;
  std::size_t durations = 0;
  std::size_t censored = 0;
  std::size_t zeros = 0;
  bool open_ended = false;  // the longest attempt was cut, so waiting takes at least what is known
  restart_advice_options options;
  restart_advice advice;
  detail::hazard_curve curve;

  [[nodiscard]] double extra_attempts() const { return advice.share_cut / (1 - advice.share_cut); }
  [[nodiscard]] double gain() const {
    return 1 - advice.as_advised.mean / advice.without_restart.mean;
  }
};

restart_goal read_restart_goal(const arguments& given) {
  const std::string goal = given.text("--goal").value_or("mean");
  if (goal != "mean" && goal != "tail") {
    throw std::invalid_argument("--goal must be mean or tail, not '" + goal + "'");
  }
  return goal == "mean" ? restart_goal::mean : restart_goal::tail;
}

// With the file's unit as the second.
seconds read_restart_cost(const arguments& given, std::optional<time_unit> unit) {
  const std::string text = given.text("--cost").value_or("0");
  const std::optional<double> cost = detail::parse_number<double>(text);
  if (!cost && unit)
    return seconds(second_unit.convert(parse_time("--cost", text).value.count(), *unit));
  if (!cost || !std::isfinite(*cost) || *cost < 0) {
    throw std::invalid_argument("--cost must be 0 or more, in the file's unit, not '" + text + "'");
  }
  return seconds(*cost);
}

void print_findings_as_json(const restart_findings& found) {
  using nlohmann::json;
  const restart_advice& advice = found.advice;
  const auto times = [](const time_to_result& time) {
    return json{{"mean", time.mean.count()}, {"p99", time.p99.count()}};
  };
  json result{
      {"restart_after", advice.restart_after ? json(advice.restart_after->count()) : json()},
      {"goal", found.options.goal == restart_goal::mean ? "mean" : "tail"},
      {"column", found.column.empty() ? json() : json(found.column)},
      {"unit", found.unit ? json(found.unit->symbol) : json()},
      {"durations", found.durations},
      {"censored", found.censored},
      {"zeros", found.zeros},
      {"gain", found.gain()},
      {"slow_spells", advice.slow_spells},
      {"share_cut", advice.share_cut},
      {"extra_attempts", found.extra_attempts()},
      {"without_restart", times(advice.without_restart)},
      {"as_advised", times(advice.as_advised)},
      {"hazard",
       {{"bandwidth", found.curve.points.empty() ? json() : json(found.curve.bandwidth)},
        {"rule_time", found.curve.rule_time ? json(*found.curve.rule_time) : json()},
        {"extrapolated", found.curve.extrapolated}}}};
  result["without_restart"]["lower_bound"] = found.open_ended;
  fmt::print("{}\n", result.dump());
}

// Four digits, without an exponent for large numbers.
std::string in_file_unit(seconds time) {
  return time.count() < 1000 ? fmt::format("{:.4g}", time.count())
                             : fmt::format("{:.0f}", time.count());
}

void print_findings(const restart_findings& found) {
  constexpr std::size_t few = 100;
  const restart_advice& advice = found.advice;
  const std::string mean =
      (found.open_ended ? "at least " : "") + in_file_unit(advice.without_restart.mean);
  const std::string p99 = in_file_unit(advice.without_restart.p99);
  const std::string unit = found.unit ? std::string(found.unit->symbol) : "(in the file's unit)";
  if (advice.restart_after) {
    fmt::print("Restart an attempt that has run for {} {}.\n", in_file_unit(*advice.restart_after),
               unit);
    fmt::print("The mean goes from {} to {} ({:+.0f} %), and the 99th percentile from {} to {}.\n",
               mean, in_file_unit(advice.as_advised.mean), -100 * found.gain(), p99,
               in_file_unit(advice.as_advised.p99));
    fmt::print("That cuts {:.1f} % of attempts, so there are {:.1f} % more of them.\n",
               100 * advice.share_cut, 100 * found.extra_attempts());
    fmt::print("It holds if a new attempt is independent of the one that it replaces.\n");
    if (advice.slow_spells) {
      fmt::print(
          "Warning: in this file, slow attempts follow one another. If it is in the order of "
          "time,\n"
          "a restart will tend to be slow as well, and may do more harm than good.\n");
    }
  } else {
    fmt::print("Do not restart: these durations show no real gain from any timeout.\n");
    fmt::print("The mean is {}, and the 99th percentile {} {}.\n", mean, p99, unit);
    if (found.durations - found.censored - found.zeros < few) {
      fmt::print("Few attempts completed; a few hundred might show a gain.\n");
    }
    if (found.open_ended) fmt::print("Letting some attempts run longer might show a gain.\n");
  }
  fmt::print("Read {} durations{}, {} of them censored.\n", found.durations,
             found.column.empty() ? "" : " under the heading '" + found.column + "'",
             found.censored);
  if (found.zeros > 0) fmt::print("Left out {} that are 0.\n", found.zeros);
}

int run_restart(const arguments& given) {
  const restart_goal goal = read_restart_goal(given);
  const output_file plot(given, "--plot", "FILE");
  const duration_file file = read_durations(given);
  const restart_advice_options options{.goal = goal, .cost = read_restart_cost(given, file.unit)};
  const detail::life_table table(file.attempts);
  if (table.steps().empty()) throw std::runtime_error(file.source + " has only durations of 0");

  const auto count = [&](auto value, auto member) {
    return static_cast<std::size_t>(std::ranges::count(file.attempts, value, member));
  };
  const restart_findings found{.column = file.column,
                               .unit = file.unit,
                               .durations = file.attempts.size(),
                               .censored = count(true, &timed_attempt::censored),
                               .zeros = count(seconds(0), &timed_attempt::duration),
                               .open_ended = table.steps().back().survival > 0,
                               .options = options,
                               .advice = advise_restart(file.attempts, table, options),
                               .curve = fit_hazard(table)};
  if (plot) {
    plot.write(plot_restart(table, found.curve, found.advice, options.cost,
                            file.column.empty() ? "duration" : file.column));
  }
  given.has("--json") ? print_findings_as_json(found) : print_findings(found);
  return 0;
}

command restart_command() {
  return {
      .name = "restart",
      .summary = "Would it pay to give up on slow attempts and try again, and after how long?",
      .example = "flyball restart requests.csv --column latency_ms --plot restart.svg",
      .parameters =
          {{"FILE", "PATH",
            "Durations, one per line or in a table; - for standard input; 256 MiB at most", true},
           {"--column", "NAME", "The durations' heading, or their column's number"},
           {"--censored-column", "NAME",
            "Has 1 for attempts that were cut off (default: 'censored', if there)"},
           {"--goal", "mean|tail",
            "The least mean (default), or the best chance of meeting a deadline"},
           {"--cost", "TIME", "What each restart loses, in the file's unit (default 0)"},
           separator_option(),
           all_rows_flag(),
           decimal_mark_option(),
           {"--plot", "OUT.svg", "Draw the mean at each timeout, and the hazard rate"},
           json_flag()},
      .run = run_restart};
}

const bool restart_added = add_command(restart_command);

}  // namespace
}  // namespace flyball::cli

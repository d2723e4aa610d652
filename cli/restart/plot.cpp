#include "restart/plot.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include <fmt/core.h>

#include "chart.hpp"
#include "resilience/restart/advice.hpp"

namespace flyball::cli {
namespace {

using charts::mark;

charts::chart chart_of_means(const detail::life_table& table, const restart_advice& advice,
                             seconds cost, const charts::axis& times) {
  constexpr int points = 300;
  const double waiting = advice.without_restart.mean.count();
  charts::series restarting{.name = "restarting", .points = {}};
  for (int i = 0; i <= points; ++i) {
    const double timeout = *times.low * std::pow(*times.high / *times.low, 1.0 * i / points);
    const double mean = mean_with_restart(table.at(timeout), cost);
    if (mean <= 2 * waiting) restarting.points.push_back({timeout, mean});
  }
  charts::chart picture{
      .title = "Mean time to a result, by timeout",
      .x = times,
      .y = {.title = "mean"},
      .lines = {
          restarting,
          {"never restarting", {{*times.low, waiting}, {*times.high, waiting}}, mark::dashed}}};
  if (advice.restart_after) {
    picture.lines.push_back(
        {"advised", {{advice.restart_after->count(), advice.as_advised.mean.count()}}, mark::dots});
  }
  return picture;
}

charts::chart chart_of_hazard(const detail::life_table& table, const detail::hazard_curve& curve,
                              const charts::axis& times) {
  charts::chart picture{.title = "Hazard rate; the tail is best where it falls through H/t",
                        .x = times,
                        .y = {.title = "completions per unit of time"},
                        .lines = {{"hazard", {}},
                                  {"H/t", {}},
                                  {"95 % band, top", {}, mark::dashed},
                                  {"95 % band, bottom", {}, mark::dashed}}};
  // Where little is known, the band would set the scale and show nothing. It is cut off there.
  double top = 0;
  for (const detail::hazard_point& point : curve.points) {
    top = std::max(top, point.error < point.hazard / 4 ? point.high : point.hazard / 4);
    top = std::max(top, table.at(point.time).cumulative_hazard / point.time);
  }
  for (const detail::hazard_point& point : curve.points) {
    if (point.time < *times.low) continue;
    const double rate = table.at(point.time).cumulative_hazard / point.time;
    const std::array values{point.hazard, rate, point.high, point.low};
    for (std::size_t i = 0; i < values.size(); ++i) {
      picture.lines[i].points.push_back({point.time, std::min(values.at(i), top)});
    }
  }
  return picture;
}

}  // namespace

std::string plot_restart(const detail::life_table& table, const detail::hazard_curve& curve,
                         const restart_advice& advice, seconds cost, const std::string& unit) {
  const double shortest = table.steps().front().time;
  const charts::axis times{.title = unit,
                           .logarithmic = true,
                           .low = shortest,
                           .high = std::max(2 * shortest, table.steps().back().time)};
  const charts::chart means = chart_of_means(table, advice, cost, times);
  return fmt::format(
      R"svg(<svg xmlns="http://www.w3.org/2000/svg" width="{0}" height="{1}" viewBox="0 0 {0} {1}">)svg"
      "\n{2}<g transform=\"translate(0 {3})\">\n{4}</g>\n</svg>\n",
      means.width, 2 * means.height, to_svg(means), means.height,
      to_svg(chart_of_hazard(table, curve, times)));
}

}  // namespace flyball::cli

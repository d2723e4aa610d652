// flyball sweep: fixed sizes, then the tuner, on one curve.
#include <algorithm>
#include <cmath>
#include <map>

#include <fmt/core.h>

#include "chart.hpp"
#include "common/output_file.hpp"
#include "common/workload_session.hpp"

namespace flyball::cli {
namespace {

using namespace std::chrono_literals;
using workloads::sample;

class fixed_curve {
 public:
  fixed_curve(workloads::rig& rig, workloads::plan run) : rig_(&rig), run_(std::move(run)) {}

  // Doubles until that has twice failed to pay, then bisects for the knee and for any cliff.
  void explore() {
    constexpr double pays = 1.03;
    constexpr double cliff = 0.7;
    for (std::size_t size = 1, flat = 0; size <= workloads::most_threads && flat < 2; size *= 2) {
      const double before = points_.empty() ? 0 : best().throughput;
      if (!measure(size)) return;
      flat = points_.at(size).throughput > pays * before ? 0 : flat + 1;
    }
    const auto below_cliff = [&] {
      return std::ranges::find_if(points_, [&](const auto& one) {
        return one.second.limit > best().limit && one.second.throughput < cliff * best().throughput;
      });
    };
    while (split_before(below_cliff()) || split_before(points_.find(knee()))) {
    }
  }

  // The highest of many short runs is likely a lucky one, and a shared machine drifts. So whichever
  // size leads is measured again, until it has had so many runs.
  void confirm_best(std::size_t runs) {
    constexpr int most_extra = 5;
    for (int extra = 0; extra < most_extra; ++extra) {
      const auto size = static_cast<std::size_t>(best().limit);
      if (runs_.at(size).size() >= runs || !measure(size)) return;
    }
  }

  [[nodiscard]] const std::map<std::size_t, sample>& points() const { return points_; }
  [[nodiscard]] const sample& best() const {
    return std::ranges::max_element(points_, {},
                                    [](const auto& one) { return one.second.throughput; })
        ->second;
  }
  // The smallest size with 95 % of the best throughput.
  [[nodiscard]] std::size_t knee() const {
    const double enough = 0.95 * best().throughput;
    return std::ranges::find_if(points_,
                                [&](const auto& one) { return one.second.throughput >= enough; })
        ->first;
  }

 private:
  // Returns false if interrupted.
  bool measure(std::size_t size) {
    run_.threads = size;
    const std::vector<sample> samples = watch_run(*rig_, run_);
    if (interruption_status() != 0) return false;
    // Without the start, where threads and connections are made.
    runs_[size].push_back(workloads::combine(samples, {run_.length / 10, run_.length}));
    points_[size] = workloads::combine(runs_[size], {0s, run_.length});
    points_[size].limit = static_cast<double>(size);
    return true;
  }

  // Measures halfway down to the next smaller size, unless that is within 10 %.
  bool split_before(std::map<std::size_t, sample>::const_iterator upper) {
    if (upper == points_.begin() || upper == points_.end()) return false;
    const std::size_t gap = upper->first - std::prev(upper)->first;
    return gap > 1 && 10 * gap > upper->first && measure(upper->first - gap / 2);
  }

  workloads::rig* rig_;
  workloads::plan run_;
  std::map<std::size_t, std::vector<sample>> runs_;
  std::map<std::size_t, sample> points_;  // their means
};

std::string sweep_point_json(const sample& one) {
  return fmt::format(R"("threads":{:.0f},"throughput":{},"utilization":{},"latency":{})", one.limit,
                     one.throughput, one.utilization, one.latency.count());
}

double share_of_best(const fixed_curve& fixed, const sample& one) {
  return fixed.best().throughput > 0 ? one.throughput / fixed.best().throughput : 0;
}

void print_sweep_json(const std::string& name, const fixed_curve& fixed, const sample& tuned) {
  std::string curve;
  for (const auto& [size, one] : fixed.points()) {
    curve += fmt::format("{}{{{}}}", curve.empty() ? "" : ",", sweep_point_json(one));
  }
  fmt::print(
      R"({{"workload":"{}",{},"share_of_best":{},"best_threads":{:.0f},"best_throughput":{},)"
      R"("knee_threads":{},"curve":[{}]}})"
      "\n",
      name, sweep_point_json(tuned), share_of_best(fixed, tuned), fixed.best().limit,
      fixed.best().throughput, fixed.knee(), curve);
}

void print_sweep_table(const fixed_curve& fixed, const sample& tuned) {
  constexpr double bar_width = 30;
  std::vector<std::pair<sample, std::string_view>> rows;
  for (const auto& [size, one] : fixed.points()) rows.emplace_back(one, "");
  rows.emplace_back(tuned, " <- flyball");
  std::ranges::sort(rows, {},
                    [](const auto& row) { return std::pair(row.first.limit, row.second); });
  fmt::print("threads  tasks/s  ms each  utilisation\n");
  for (const auto& [one, mark] : rows) {
    const auto bar =
        static_cast<std::size_t>(std::lround(bar_width * std::min(share_of_best(fixed, one), 1.5)));
    fmt::print("{:7.0f} {:8.0f} {:8.1f} {:10.0f} %  {}{}\n", one.limit, one.throughput,
               1000 * one.latency.count(), 100 * one.utilization, std::string(bar, '#'), mark);
  }
  fmt::print(
      "\nflyball settled at {:.0f} threads and, counting its cold start, did {:.0f} % of the work "
      "of the\n"
      "best fixed size. The smallest size that reaches 95 % is {}.\n",
      tuned.limit, 100 * share_of_best(fixed, tuned), fixed.knee());
}

std::string sweep_chart(const std::string& name, const fixed_curve& fixed, const sample& tuned) {
  charts::series curve{"fixed sizes", {}, charts::mark::line_and_dots};
  for (const auto& [size, one] : fixed.points())
    curve.points.push_back({one.limit, one.throughput});
  return charts::to_svg(
      {.title = "flyball sweep " + name,
       .x = {.title = "threads", .logarithmic = true},
       .y = {"tasks per second"},
       .lines = {curve,
                 {"flyball's choice", {{tuned.limit, tuned.throughput}}, charts::mark::dots}},
       .width = 420,
       .height = 260});
}

int run_sweep(const arguments& given) {
  const workloads::plan run{.length = length_of(given, "--seconds", 30s),
                            .load = workload_of(given)};
  workloads::plan brief = run;
  brief.length =
      length_of(given, "--fixed-seconds", std::clamp<seconds>(run.length / 10, 250ms, 10s));
  workloads::rig rig(run);
  const output_file plot(given, "--plot");
  fmt::print(stderr, "The bottleneck is {}.\n", rig.bottleneck());
  fixed_curve fixed(rig, brief);
  fixed.explore();
  if (interruption_status() == 0) fixed.confirm_best(2);
  if (interruption_status() != 0) return interruption_status();

  const std::vector<sample> samples = watch_run(rig, run);
  if (interruption_status() == 0) fixed.confirm_best(4);
  const workloads::time_span whole{0s, samples.back().when.to};
  sample tuned = workloads::combine(samples, whole);
  tuned.limit = workloads::settled_in(samples, whole).limit;
  if (given.has("--json")) {
    print_sweep_json(run.load.name, fixed, tuned);
  } else {
    print_sweep_table(fixed, tuned);
  }
  if (plot) plot.write(sweep_chart(run.load.name, fixed, tuned));
  return interruption_status();
}

command sweep_command() {
  return {.name = "sweep",
          .summary = "Measure fixed sizes on a real bottleneck, and show where flyball lands",
          .example = "flyball sweep memory --plot memory.svg",
          .parameters = workload_parameters(
              workloads::workload_names(),
              {{"--seconds", "N", "How long the tuner runs (30)"},
               {"--fixed-seconds", "N", "How long each fixed size runs (a tenth of that)"},
               {"--plot", "OUT.svg", "Draw the curve"}}),
          .run = run_sweep};
}

const bool sweep_added = add_command(sweep_command);

}  // namespace
}  // namespace flyball::cli

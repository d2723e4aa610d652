// flyball run: one pool on a real bottleneck, with whatever disturbs it.
#include <algorithm>
#include <cmath>
#include <stdexcept>

#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include "common/workload_session.hpp"
#include "report/recording.hpp"

namespace flyball::cli {
namespace {

using namespace std::chrono_literals;
using workloads::sample;

std::pair<std::string, std::string> halves(const arguments& given, std::string_view name,
                                           std::string_view form) {
  const std::string text = *given.text(name);
  const std::size_t colon = text.find(':');
  if (colon == std::string::npos) {
    throw std::invalid_argument(
        fmt::format("{} must have the form {}, not '{}'", name, form, text));
  }
  return {text.substr(0, colon), text.substr(colon + 1)};
}

seconds moment_in_run(std::string_view name, const std::string& text, seconds length) {
  const seconds time = parse_time(name, text).value;
  if (time >= length) {
    throw std::invalid_argument(
        fmt::format("{} begins at {}, but the run lasts {:g} s", name, text, length.count()));
  }
  return time;
}

void read_span(const arguments& given, std::string_view name, seconds length,
               std::optional<workloads::time_span>& into) {
  if (!given.has(name)) return;
  const auto [from, to] = halves(given, name, "FROM:TO");
  into = {moment_in_run(name, from, length), parse_time(name, to).value};
  if (into->to <= into->from)
    throw std::invalid_argument(fmt::format("{} must end after it begins", name));
}

std::optional<workloads::rhythm> read_rhythm(const arguments& given, std::string_view name) {
  if (!given.has(name)) return std::nullopt;
  const auto [on, off] = halves(given, name, "ON:OFF");
  return workloads::rhythm{parse_time_between(name, on, 20ms, 24h),
                           parse_time_between(name, off, 20ms, 24h)};
}

workloads::plan plan_of(const arguments& given) {
  workloads::plan run =
      workloads::plan_named(workload_of(given), length_of(given, "--seconds", 30s));
  run.threads = given.count("--threads", 1, workloads::most_threads);
  read_span(given, "--competitor", run.length, run.competitor);
  run.competitor_threads = given.count("--competitor-threads", 1, workloads::most_threads)
                               .value_or(run.competitor_threads);
  read_span(given, "--second-instance", run.length, run.second_instance);
  run.pauses = read_rhythm(given, "--pauses");
  run.bursts = read_rhythm(given, "--bursts");
  if (given.has("--switch")) {
    const auto [at, name] = halves(given, "--switch", "AT:WORKLOAD");
    run.change = {.at = moment_in_run("--switch", at, run.length), .to = workload_of(given)};
    run.change->to.name = name;
  }
  return run;
}

// At most 300 of them, and none under half a second unless the run is short.
std::vector<sample> coarse(const std::vector<sample>& samples) {
  const std::size_t each =
      samples.size() < 50 ? 1 : std::max<std::size_t>(5, samples.size() / 300 + 1);
  std::vector<sample> fewer;
  for (std::size_t first = 0; first < samples.size(); first += each) {
    const sample& last = samples[std::min(first + each, samples.size()) - 1];
    fewer.push_back(workloads::combine(samples, {samples[first].when.from, last.when.to}));
  }
  return fewer;
}

nlohmann::ordered_json figures_of(const sample& mean, double threads) {
  return {{"threads", std::llround(threads)},
          {"throughput", mean.throughput},
          {"utilization", mean.utilization},
          {"latency", mean.latency.count()},
          {"others_throughput", mean.others_throughput},
          {"swap_rate", mean.swap_rate}};
}

void print_run_json(const std::string& name, const workloads::plan& run,
                    const std::vector<sample>& samples) {
  const workloads::time_span whole{0s, run.length};
  nlohmann::ordered_json out{
      {"workload", name}, {"seconds", run.length.count()}, {"tuned", !run.threads}};
  out.update(figures_of(workloads::combine(samples, whole), settled_in(samples, whole).limit));
  for (const workloads::phase& one : workloads::phases_of(run)) {
    const sample mean = settled_in(samples, one.when);
    out["phases"].push_back(
        {{"from", one.when.from.count()}, {"to", one.when.to.count()}, {"what", one.what}});
    out["phases"].back().update(figures_of(mean, mean.limit));
  }
  for (const sample& one : coarse(samples)) {
    out["timeline"].push_back({{"time", one.when.to.count()}, {"state", to_string(one.state)}});
    out["timeline"].back().update(figures_of(one, one.limit));
  }
  fmt::print("{}\n", out.dump());
}

void print_run_summary(const workloads::plan& run, const std::vector<sample>& samples) {
  const workloads::time_span whole{0s, run.length};
  const sample mean = workloads::combine(samples, whole);
  fmt::print(
      "{} {:.0f} threads. Over {:.1f} s: {:.0f} tasks/s at {:.1f} ms each, with the bottleneck "
      "{:.0f} % in use.\n",
      run.threads ? "Fixed at" : "Settled at", settled_in(samples, whole).limit, run.length.count(),
      mean.throughput, 1000 * mean.latency.count(), 100 * mean.utilization);
  const std::vector<workloads::phase> phases = workloads::phases_of(run);
  if (phases.size() < 2) return;
  fmt::print(
      "\nIn the second half of each phase:\n  from s  threads  tasks/s  others/s  swaps/s  "
      "utilisation\n");
  for (const workloads::phase& one : phases) {
    const sample late = settled_in(samples, one.when);
    fmt::print("{:8.1f} {:8.0f} {:8.0f} {:9.0f} {:8.0f} {:10.0f} %  {}\n", one.when.from.count(),
               late.limit, late.throughput, late.others_throughput, late.swap_rate,
               100 * late.utilization, one.what);
  }
}

std::string run_chart(const std::string& name, const workloads::plan& run,
                      const std::vector<sample>& samples) {
  charts::chart picture{.title = "flyball run " + name,
                        .x = {.title = "seconds", .high = run.length.count()},
                        .y = {"threads, or per cent"},
                        .lines = {{"limit", {}},
                                  {"throughput, % of its peak", {}},
                                  {"bottleneck in use, %", {}, charts::mark::dashed}}};
  const std::vector<sample> points = coarse(samples);
  const double peak = std::ranges::max(points, {}, &sample::throughput).throughput;
  for (const sample& one : points) {
    const double time = (one.when.from + one.when.to).count() / 2;
    picture.lines[0].points.push_back({time, one.limit});
    picture.lines[1].points.push_back({time, 100 * one.throughput / peak});
    picture.lines[2].points.push_back({time, 100 * one.utilization});
  }
  const std::vector<workloads::phase> phases = workloads::phases_of(run);
  for (const workloads::phase& one : phases) {
    if (one.what == phases.front().what) continue;
    if (picture.bands.empty()) picture.title += " (tinted: " + one.what + ")";
    picture.bands.push_back({one.when.from.count(), one.when.to.count(), "#f3ecdc"});
  }
  return charts::to_svg(picture);
}

int run_workload(const arguments& given) {
  workloads::plan run = plan_of(given);
  const std::string name = *given.text("WORKLOAD");
  workloads::rig rig(run);
  const recording record(given);
  const output_file plot(given, "--plot");
  run.trace_file = record.trace_file();
  fmt::print(stderr, "The bottleneck is {}.\n", rig.bottleneck());
  const std::vector<sample> samples = watch_run(rig, run);
  run.length = std::min(run.length, samples.back().when.to);

  if (given.has("--json")) {
    print_run_json(name, run, samples);
  } else {
    print_run_summary(run, samples);
  }
  std::vector<charts::point> utilization;
  for (const sample& one : coarse(samples)) {
    utilization.push_back({(one.when.from + one.when.to).count() / 2, one.utilization});
  }
  record.write_report(utilization);
  if (plot) plot.write(run_chart(name, run, samples));
  return interruption_status();
}

command run_command() {
  return {
      .name = "run",
      .summary = "Watch flyball find the size for a real bottleneck",
      .example = "flyball run lock --seconds 20 --competitor 7:14 --report lock.html",
      .parameters = workload_parameters(
          workloads::workload_names() + "; or a scenario: " + workloads::scenario_names(),
          {{"--seconds", "N", "How long to run (30)"},
           {"--threads", "N", "Fix the size, at 256 or fewer"},
           trace_option(),
           report_option(),
           {"--plot", "OUT.svg", "Draw the limit, throughput and utilisation over time"},
           {"--competitor", "FROM:TO", "Another process uses the bottleneck between these times"},
           {"--competitor-threads", "N", "Its size (8)"},
           {"--second-instance", "FROM:TO", "So does a second self-tuning pool"},
           {"--pauses", "ON:OFF", "Run and be stopped for these times in turn"},
           {"--bursts", "ON:OFF", "Have a backlog and no input for these times in turn"},
           {"--switch", "AT:WORKLOAD", "Change to another workload at that time"}}),
      .run = run_workload};
}

const bool run_added = add_command(run_command);

}  // namespace
}  // namespace flyball::cli

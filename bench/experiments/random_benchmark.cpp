// Every controller on a thousand random systems, against the best fixed size for each.
#include <algorithm>
#include <chrono>
#include <functional>
#include <map>

#include <fmt/core.h>
#include <tbb/parallel_for.h>
#include <tbb/partitioner.h>

#include "experiments.hpp"
#include "random_systems.hpp"

namespace flyball::bench {
namespace {

using namespace std::chrono_literals;
using namespace models;

constexpr std::uint64_t system_count = 1000;
// Not the seeds that the controller's constants were chosen on, which start at 1.
constexpr std::uint64_t first_seed = 100'001;
constexpr double fastest_rate = 10'000;

struct scores {
  std::vector<double> work;
  std::vector<double> latency;
  std::vector<double> refused;
};

std::vector<score> score_each(const std::vector<random_system>& systems,
                              const std::function<score(const random_system&)>& run) {
  std::vector<score> all(systems.size());
  tbb::parallel_for(
      std::size_t{0}, systems.size(), [&](std::size_t i) { all[i] = run(systems[i]); },
      tbb::simple_partitioner());
  return all;
}

score run_flyball(const random_system& system) {
  const scenario plan = steered(system, [](const client& pool) {
    return tcc({.initial_limit = std::min<std::size_t>(2, pool.cores), .cores = pool.cores});
  });
  return score_of(plan, simulate(plan));
}

// `make` is told the true unloaded duration.
std::function<score(const random_system&)> rival(policy_factory (*make)(seconds)) {
  return [make](const random_system& system) {
    const scenario plan = with_slow_refusals(steered(system, [&](const client&) {
      return make(unloaded_duration(system.plan.service.stations));
    }));
    return score_of(plan, simulate(plan));
  };
}

void add(scores& to, const score& run, const score& best) {
  to.work.push_back(run.work / best.work);
  to.latency.push_back(run.latency);
  to.refused.push_back(100 * run.refused);
}

void print_header(const char* subject) {
  fmt::print(
      "| {} | systems | work: median | 5th percentile | 1st | latency: median | 95th percentile "
      "| refused: median | 95th percentile |\n"
      "|---|---|---|---|---|---|---|---|---|\n",
      subject);
}

void print_row(const std::string& name, const scores& got) {
  fmt::print("| {} | {} | {:.3f} | {:.3f} | {:.2f} | {:.2f} | {:.2f} | {:.1f} % | {:.1f} % |\n",
             name, got.work.size(), quantile(got.work, 0.5), quantile(got.work, 0.05),
             quantile(got.work, 0.01), quantile(got.latency, 0.5), quantile(got.latency, 0.95),
             quantile(got.refused, 0.5), quantile(got.refused, 0.95));
}

std::vector<std::string> classes_of(const random_system& system) {
  std::string knee = "knee: 100 and over";
  if (system.knee < 100) knee = system.knee < 6 ? "knee: under 6" : "knee: 6 to 100";
  return {"fault: " + system.fault, "input: " + system.input, "times: " + system.times, knee,
          system.duration > 90ms ? "tasks: over 90 ms" : "tasks: under 90 ms"};
}

void random_benchmark() {
  std::vector<random_system> systems;
  systems.reserve(system_count);
  for (std::uint64_t i = 0; i < system_count; ++i) {
    systems.push_back(make_random_system(first_seed + i, fastest_rate));
  }
  const std::vector<score> best = score_each(systems, best_fixed);
  const std::vector<std::pair<std::string, std::function<score(const random_system&)>>> controllers{
      {"flyball", run_flyball},
      {"paper preset",
       rival([](seconds) { return tcc({.initial_limit = 2, .tuning = tuning::paper()}); })},
      {"AIMD", rival([](seconds unloaded) { return aimd(2 * unloaded); })},
      {"Vegas+", rival([](seconds) { return vegas_plus(); })},
      {"Vegas++", rival([](seconds unloaded) { return vegas_plus_plus(unloaded); })}};

  charts::chart picture{.title = "Work done on 1,000 random systems",
                        .x = {.title = "systems, worst first, %", .high = 100},
                        .y = {.title = "share of the best fixed size's work", .high = 1.05}};
  std::map<std::string, scores> by_class;
  print_header("controller");
  scores baseline;
  for (const score& run : best) add(baseline, run, run);
  print_row("best fixed size", baseline);
  for (const auto& [name, controller] : controllers) {
    const std::vector<score> runs = score_each(systems, controller);
    scores all;
    for (std::size_t i = 0; i < runs.size(); ++i) {
      add(all, runs[i], best[i]);
      if (name != "flyball") continue;
      for (const std::string& group : classes_of(systems[i]))
        add(by_class[group], runs[i], best[i]);
    }
    print_row(name, all);
    picture.lines.push_back({.name = name, .points = {}});
    for (int percent = 0; percent <= 100; ++percent) {
      picture.lines.back().points.push_back(
          {static_cast<double>(percent), quantile(all.work, percent / 100.0)});
    }
  }
  fmt::print("\n");
  print_header("flyball, by kind of system");
  for (const auto& [name, got] : by_class) print_row(name, got);
  save(picture, "random-systems.svg");
}

const bool random_benchmark_added = add_experiments({{"random-systems", random_benchmark}});

}  // namespace
}  // namespace flyball::bench

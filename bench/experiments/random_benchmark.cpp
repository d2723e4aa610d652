// Every controller on a thousand random systems, against the best fixed size for each.
#include <algorithm>
#include <functional>
#include <map>

#include <fmt/core.h>

#include "experiments.hpp"
#include "random_systems.hpp"

namespace flyball::bench {
namespace {

using namespace models;

constexpr std::uint64_t system_count = 1000;
// Not the seeds that the controller's constants were chosen on, which start at 1.
constexpr std::uint64_t first_seed = 100'001;
constexpr double most_tasks_per_second = 50'000;

using steering_for = std::function<policy_factory(std::size_t index)>;

struct scores {
  std::vector<double> work;
  std::vector<double> latency;
  std::vector<double> refused;
};

std::vector<client_totals> run_all(const std::vector<random_system>& systems,
                                   const steering_for& steering) {
  std::vector<scenario> plans;
  for (std::size_t i = 0; i < systems.size(); ++i) {
    plans.push_back(systems[i].plan);
    plans.back().clients = {{steering(i)}};
  }
  std::vector<client_totals> totals;
  for (const simulation& run : sweep(plans)) totals.push_back(run.clients[0].total);
  return totals;
}

std::size_t best_size(const random_system& system) {
  std::vector<scenario> plans(system.promising_sizes.size(), shortened(system));
  for (std::size_t i = 0; i < plans.size(); ++i)
    plans[i].clients = {{fixed(system.promising_sizes[i])}};
  const std::vector<simulation> runs = sweep(plans);
  const auto best = std::ranges::max_element(
      runs, {}, [](const simulation& run) { return run.clients[0].total.work; });
  return system.promising_sizes[static_cast<std::size_t>(best - runs.begin())];
}

void add(scores& to, const client_totals& run, const client_totals& best) {
  to.work.push_back(run.work / best.work);
  to.latency.push_back(run.latency());
  to.refused.push_back(100 * static_cast<double>(run.refused) /
                       static_cast<double>(run.refused + run.succeeded + 1));
}

void print_header(const char* subject) {
  fmt::print(
      "| {} | systems | work: median | 5th percentile | worst | latency: median | 95th percentile "
      "| refused: median | 95th percentile |\n"
      "|---|---|---|---|---|---|---|---|---|\n",
      subject);
}

void print_row(const std::string& name, const scores& got) {
  fmt::print("| {} | {} | {:.3f} | {:.3f} | {:.2f} | {:.2f} | {:.2f} | {:.1f} % | {:.1f} % |\n",
             name, got.work.size(), quantile(got.work, 0.5), quantile(got.work, 0.05),
             quantile(got.work, 0), quantile(got.latency, 0.5), quantile(got.latency, 0.95),
             quantile(got.refused, 0.5), quantile(got.refused, 0.95));
}

std::vector<std::string> classes_of(const random_system& system) {
  std::string knee = "knee: 100 and over";
  if (system.knee < 100) knee = system.knee < 6 ? "knee: under 6" : "knee: 6 to 100";
  return {"fault: " + system.fault, "times: " + system.times, knee,
          system.plan.length > seconds(45) ? "tasks: over 90 ms (500 rounds)"
                                           : "tasks: under 90 ms (45 s)"};
}

void random_benchmark() {
  std::vector<random_system> systems;
  systems.reserve(system_count);
  for (std::uint64_t i = 0; i < system_count; ++i) {
    systems.push_back(make_random_system(first_seed + i, most_tasks_per_second));
  }
  const std::vector<client_totals> best =
      run_all(systems, [&](std::size_t i) { return fixed(best_size(systems[i])); });
  const auto unloaded = [&](std::size_t i) {
    return unloaded_duration(systems[i].plan.service.stations);
  };
  const std::vector<std::pair<std::string, steering_for>> controllers{
      {"flyball", [](std::size_t) { return tcc({.initial_limit = 2}); }},
      {"paper preset",
       [](std::size_t) { return tcc({.initial_limit = 2, .tuning = tuning::paper()}); }},
      {"AIMD", [&](std::size_t i) { return aimd(2 * unloaded(i)); }},
      {"Vegas+", [](std::size_t) { return vegas_plus(); }},
      {"Vegas++", [&](std::size_t i) { return vegas_plus_plus(unloaded(i)); }}};

  charts::chart picture{.title = "Work done on 1,000 random systems",
                        .x = {.title = "systems, worst first, %", .high = 100},
                        .y = {.title = "share of the best fixed size's work", .high = 1.05}};
  std::map<std::string, scores> by_class;
  print_header("controller");
  scores baseline;
  for (const client_totals& run : best) add(baseline, run, run);
  print_row("best fixed size", baseline);
  for (const auto& [name, steering] : controllers) {
    const std::vector<client_totals> runs = run_all(systems, steering);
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

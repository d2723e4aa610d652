#include "plan.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <set>
#include <stdexcept>
#include <string_view>

#include <fmt/core.h>

#include "scheduler/topology.hpp"

namespace flyball::workloads {
namespace {

using namespace std::chrono_literals;

struct workload_kind {
  std::string_view name;
  std::unique_ptr<workload> (*make)(const workload_options&);
};

constexpr auto workload_kinds = std::to_array<workload_kind>({{"cpu", cpu_workload},
                                                              {"memory", memory_workload},
                                                              {"disk", disk_workload},
                                                              {"network", network_workload},
                                                              {"lock", lock_workload}});

// Starts where many threads are right, then moves to `name`, where few are.
void shift_to(plan& run, const char* name) {
  run.change = {.at = run.length / 3, .to = run.load};
  run.change->to.name = name;
  // The knee is at the cores times the round trip over the millisecond of computation.
  constexpr double threads = 64;
  run.load.delay = 1ms * std::max(threads / static_cast<double>(detail::usable_cores()) - 1, 0.0);
}

struct scenario {
  std::string_view name;
  const char* starts_with;
  void (*arrange)(plan&);
};

// Sections 4.2 to 4.7, in order.
constexpr auto scenarios = std::to_array<scenario>({
    {"cpu-bottleneck", "cpu", [](plan&) {}},
    {"thrashing", "cpu", [](plan& run) { shift_to(run, "memory"); }},
    {"disk-bottleneck", "cpu", [](plan& run) { shift_to(run, "disk"); }},
    {"network-bottleneck", "network",
     [](plan& run) { run.load.delay = run.load.delay.value_or(2ms); }},
    {"competitor", "cpu",
     [](plan& run) {
       run.competitor = {.from = run.length / 3, .to = 2 * run.length / 3};
       run.competitor_threads = std::min(6 * detail::usable_cores(), most_threads);
     }},
    {"two-instances", "cpu",
     [](plan& run) { run.second_instance = {.from = run.length / 3, .to = run.length}; }},
});

template <class List>
std::string names_in(const List& list) {
  std::string names;
  for (const auto& one : list) names += fmt::format("{}{}", names.empty() ? "" : ", ", one.name);
  return names;
}

}  // namespace

bool rhythm::is_on(seconds time) const {
  return std::fmod(time.count(), (on + off).count()) < on.count();
}

std::string workload_names() { return names_in(workload_kinds); }
std::string scenario_names() { return names_in(scenarios); }

std::unique_ptr<workload> make_workload(const workload_options& options) {
  for (const auto& [name, make] : workload_kinds) {
    if (name == options.name) return make(options);
  }
  throw std::invalid_argument(
      fmt::format("there is no workload '{}'; choose from {}", options.name, workload_names()));
}

plan plan_named(const workload_options& load, seconds length) {
  plan run{.length = length, .load = load};
  if (std::ranges::count(workload_kinds, load.name, &workload_kind::name) > 0) return run;
  for (const scenario& one : scenarios) {
    if (one.name != load.name) continue;
    run.load.name = one.starts_with;
    one.arrange(run);
    return run;
  }
  throw std::invalid_argument(
      fmt::format("there is no workload '{}'; choose from {}, or the scenarios {}", load.name,
                  workload_names(), scenario_names()));
}

std::vector<phase> phases_of(const plan& run) {
  std::set<seconds> cuts{run.length};
  if (run.change) cuts.insert(run.change->at);
  for (const auto& company : {run.competitor, run.second_instance}) {
    if (company) cuts.insert({company->from, company->to});
  }
  std::vector<phase> phases;
  seconds from{0};
  for (const seconds to : cuts) {
    if (to <= from || to > run.length) continue;
    std::string what = run.change && from >= run.change->at ? run.change->to.name : run.load.name;
    if (run.competitor && run.competitor->contains(from)) what += ", with a competitor";
    if (run.second_instance && run.second_instance->contains(from))
      what += ", with a second instance";
    phases.push_back({.when = {from, to}, .what = what});
    from = to;
  }
  return phases;
}

}  // namespace flyball::workloads

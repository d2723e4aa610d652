// The default controller in simulation: beside others, and how often it decides wrongly.
#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <numeric>
#include <random>
#include <utility>

#include <fmt/core.h>

#include <flyball/models/mva.hpp>
#include <flyball/models/simulator.hpp>

#include "experiments.hpp"

namespace flyball::bench {
namespace {

using namespace std::chrono_literals;
using namespace models;

void competitor() {
  constexpr std::uint64_t seeds = 10;
  fmt::print(
      "| competitor's threads | flyball's mean share | highest of {} runs |\n|---|---|---|\n",
      seeds);
  for (const std::size_t rival : {20U, 64U, 200U}) {
    std::vector<scenario> plans;
    for (std::uint64_t seed = 1; seed <= seeds; ++seed) {
      plans.push_back({.service = {.stations = {{.servers = 8, .service_time = 4ms}, delay(5ms)}},
                       .clients = {{tcc()}, {fixed(rival), {{.from = seed % 2 == 0 ? 0s : 20s}}}},
                       .length = 20min,
                       .seed = seed});
    }
    std::vector<double> shares;
    for (const simulation& run : sweep(plans)) {
      const seconds own = run.clients[0].total.work;
      shares.push_back(100 * own / (own + run.clients[1].total.work));
    }
    fmt::print("| {} | {:.1f} % | {:.1f} % |\n", rival,
               std::reduce(shares.begin(), shares.end()) / seeds, quantile(shares, 1));
  }
}

void instances() {
  constexpr std::size_t servers = 16;
  constexpr std::size_t hours = 24;
  const auto setups =
      std::to_array<std::pair<int, seconds>>({{2, 0s}, {2, 120s}, {8, 120s}, {8, 0s}});
  std::vector<scenario> plans;
  for (const auto& [count, epoch] : setups) {
    scenario day{.service = {.stations = {{.servers = servers, .service_time = 25ms}, delay(75ms)}},
                 .clients = {},
                 .length = 24h,
                 .slices = hours};
    for (int i = 0; i < count; ++i)
      day.clients.push_back({tcc({.tuning = {.epoch = epoch}}), {{.from = i * 17s}}});
    plans.push_back(day);
  }
  const std::vector<simulation> runs = sweep(plans);
  fmt::print(
      "| instances | epoch | utilisation | Jain's index | threads in all, hours 2 to 7 | hours 19 "
      "to 24 | latency |\n"
      "|---|---|---|---|---|---|---|\n");
  for (std::size_t i = 0; i < runs.size(); ++i) {
    double sum = 0;
    double squares = 0;
    double early = 0;
    double late = 0;
    for (const client_result& one : runs[i].clients) {
      sum += one.total.work.count();
      squares += std::pow(one.total.work.count(), 2);
      for (std::size_t hour = 1; hour <= 6; ++hour) {
        early += one.slices[hour].mean_limit / 6;
        late += one.slices[hours - hour].mean_limit / 6;
      }
    }
    const auto& [count, epoch] = setups.at(i);
    fmt::print("| {} | {} | {:.1f} % | {:.3f} | {:.0f} | {:.0f} | {:.2f} |\n", count,
               epoch > 0s ? fmt::format("{:g} s", epoch.count()) : "none",
               100 * sum / (servers * plans[i].length.count()), sum * sum / (count * squares),
               early, late, runs[i].clients[0].total.latency());
  }
}

void wrong_decisions() {
  constexpr std::size_t systems = 600;
  const tuning rules;
  std::mt19937_64 random(1);  // NOLINT(cert-msc*): the experiment is to be repeatable
  std::vector<std::vector<decision>> logs(systems);
  std::vector<scenario> plans;
  for (std::size_t i = 0; i < systems; ++i) {
    const std::size_t servers = std::size_t{1} << (random() % 6);
    const seconds rest = 5ms * static_cast<double>(1 + random() % 40);
    const auto log = [&logs, i](const decision& made) { logs[i].push_back(made); };
    plans.push_back({.service = {.stations = machine_repairman(servers, 20ms, rest)},
                     .clients = {{tcc({.initial_limit = 2, .on_decision = log})}},
                     .length = 5min,
                     .seed = i});
  }
  static_cast<void>(sweep(plans));

  struct tally {
    const char* name;
    int decided = 0;
    int wrong = 0;
  };
  std::array<tally, 3> tallies{{{"steps of up to 50 %"}, {"wider steps and doublings"}, {"all"}}};
  for (std::size_t i = 0; i < systems; ++i) {
    const std::vector<double> curve = throughput_curve(plans[i].service.stations, 1024);
    control_state before = control_state::base;
    for (const decision& made : logs[i]) {
      if (std::exchange(before, made.state) != control_state::add_thread || made.compared_to == 0)
        continue;
      // Eq. 12 to 14, on the true shortening of the gap between completions.
      const double shortening = 1 - curve[made.compared_from] / curve[made.compared_to];
      const double threshold = made.needed_gain / (1 + made.needed_gain);
      if (std::abs(shortening - threshold) <= rules.indifference / 2 * threshold) continue;
      const bool wrong = (made.reason == decision_reason::step_paid) != (shortening > threshold);
      for (const std::size_t kind : {2 * made.compared_to > 3 * made.compared_from ? 1U : 0U, 2U}) {
        ++tallies.at(kind).decided;
        tallies.at(kind).wrong += wrong ? 1 : 0;
      }
    }
  }
  fmt::print(
      "| add or stop decisions outside the zone | count | wrong | allowed |\n|---|---|---|---|\n");
  for (const tally& one : tallies) {
    fmt::print("| {} | {} | {:.2f} % | {:.0f} % |\n", one.name, one.decided,
               100.0 * one.wrong / one.decided, 100 * (1 - rules.confidence));
  }
}

const bool sharing_added = add_experiments(
    {{"competitor", competitor}, {"instances", instances}, {"wrong-decisions", wrong_decisions}});

}  // namespace
}  // namespace flyball::bench

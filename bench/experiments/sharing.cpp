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
#include "random_systems.hpp"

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
  struct setup {
    std::size_t count;
    seconds apart;
    std::vector<double> sizes;  // which the instances take in turn
    seconds epoch{0};
  };
  const std::vector<setup> setups{{3, 17s, {1}},          {8, 17s, {1}},
                                  {32, 17s, {1}},         {8, 1h, {1}},
                                  {32, 20min, {1}},       {8, 17s, {10}},
                                  {8, 17s, {1, 2}},       {9, 17s, {0.5, 1, 2}},
                                  {9, 17s, {0.25, 1, 4}}, {9, 17s, {0.25, 1, 4}, 4min}};
  std::vector<scenario> plans;
  for (const setup& one : setups) {
    scenario day{.service = {.stations = {{.servers = servers, .service_time = 25ms}, delay(75ms)}},
                 .clients = {},
                 .length = 24h,
                 .slices = hours};
    for (std::size_t i = 0; i < one.count; ++i) {
      day.clients.push_back({.steering = tcc({.initial_limit = 2, .tuning = {.epoch = one.epoch}}),
                             .input = {{.from = static_cast<double>(i) * one.apart}},
                             .tasks = {.size = one.sizes[i % one.sizes.size()]},
                             .clock_error = static_cast<double>(i % 5) * 50ms});
    }
    plans.push_back(day);
  }
  const std::vector<simulation> runs = sweep(plans);
  fmt::print(
      "| instances | starts apart, s | tasks, ms | `epoch` | utilisation | latency | Jain's index "
      "| threads in all, last hour |\n"
      "|---|---|---|---|---|---|---|---|\n");
  for (std::size_t i = 0; i < runs.size(); ++i) {
    const setup& one = setups[i];
    std::string lengths;
    double jain = 1;
    double threads = 0;
    for (std::size_t kind = 0; kind < one.sizes.size(); ++kind) {
      lengths += fmt::format("{}{:g}", kind > 0 ? ", " : "", 100 * one.sizes[kind]);
      double count = 0;
      double sum = 0;
      double squares = 0;
      for (std::size_t at = kind; at < one.count; at += one.sizes.size()) {
        const std::vector<client_totals>& slices = runs[i].clients[at].slices;
        double work = 0;
        for (std::size_t hour = hours / 2; hour < hours; ++hour) work += slices[hour].work.count();
        ++count;
        sum += work;
        squares += work * work;
        threads += slices.back().mean_limit;
      }
      jain = std::min(jain, sum * sum / (count * squares));
    }
    const score all = score_of(plans[i], runs[i]);
    fmt::print("| {} | {:g} | {} | {} | {:.1f} % | {:.2f} | {:.2f} | {:.0f} |\n", one.count,
               one.apart.count(), lengths,
               one.epoch > 0s ? fmt::format("{:g} s", one.epoch.count()) : "",
               100 * all.work / servers, all.latency, jain, threads);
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
  std::array<tally, 3> tallies{{{"steps of up to 50 %"}, {"wider steps, and cuts"}, {"all"}}};
  for (std::size_t i = 0; i < systems; ++i) {
    const std::vector<double> curve = throughput_curve(plans[i].service.stations, 1024);
    for (const decision& made : logs[i]) {
      if (made.compared_to == 0) continue;
      // Eq. 12 to 14, on the true shortening of the gap between completions.
      const double shortening = 1 - curve[made.compared_from] / curve[made.compared_to];
      const double threshold = made.needed_gain / (1 + made.needed_gain);
      if (std::abs(shortening - threshold) <= rules.indifference / 2 * threshold) continue;
      const bool wrong = (made.gain >= made.needed_gain) != (shortening > threshold);
      for (const std::size_t kind : {2 * made.compared_to > 3 * made.compared_from ? 1U : 0U, 2U}) {
        ++tallies.at(kind).decided;
        tallies.at(kind).wrong += wrong ? 1 : 0;
      }
    }
  }
  fmt::print(
      "| comparisons outside the zone | count | wrong | `1 - confidence` |\n|---|---|---|---|\n");
  for (const tally& one : tallies) {
    fmt::print("| {} | {} | {:.2f} % | {:.0f} % |\n", one.name, one.decided,
               100.0 * one.wrong / one.decided, 100 * (1 - rules.confidence));
  }
}

const bool sharing_added = add_experiments(
    {{"competitor", competitor}, {"instances", instances}, {"wrong-decisions", wrong_decisions}});

}  // namespace
}  // namespace flyball::bench

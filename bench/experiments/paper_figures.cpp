// The TCC paper's own experiments, with its figures beside ours.
#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <functional>

#include <fmt/core.h>

#include <flyball/models/mva.hpp>
#include <flyball/models/settle.hpp>
#include <flyball/models/simulator.hpp>

#include "experiments.hpp"

namespace flyball::bench {
namespace {

using namespace std::chrono_literals;
using namespace models;

double chosen_utilization(const network& stations, const tuning& rules) {
  return 100 * solve(stations, settle(stations, {.tuning = rules}).threads).utilization;
}

// The size at which the add-thread state stops, beside `rival` threads on a saturated bottleneck.
std::size_t stop_beside(std::size_t rival, std::size_t start, const tuning& rules) {
  const auto share = [rival](std::size_t own) {
    return static_cast<double>(own) / static_cast<double>(own + rival);
  };
  const settlement run =
      settle(share, {.max_limit = max_threads, .initial_limit = start, .tuning = rules});
  return std::ranges::find(run.decisions, control_state::max, &decision::state)->new_limit;
}

void figure_5() {
  struct model {
    const char* name;
    const char* paper;
    std::function<network(double)> at;
    std::vector<double> ratios;
  };
  const std::vector<double> around_one{0.125, 0.25, 0.5, 0.75, 1, 1.5, 2, 4, 8};
  const std::array<model, 3> all{
      {{"machine-repairman",
        "\"high\"",
        [](double r) { return machine_repairman(8, 1s, r * 1s); },
        {0.25, 0.5, 1, 2, 4, 8, 16, 32, 64}},
       {"event-escalation", "88 % at r = 1",
        [](double r) { return event_escalation(8, 1s, r * 1s); }, around_one},
       {"event-enrichment", "85 % at r = 1",
        [](double r) { return event_enrichment(8, 1s, r * 1s); }, around_one}}};

  fmt::print(
      "| model | the paper's lowest | `paper` preset: lowest | at r = 1 | highest | default: "
      "lowest | at r = 1 | highest |\n"
      "|---|---|---|---|---|---|---|---|\n");
  for (const model& one : all) {
    charts::chart picture{.title = fmt::format("The {} model", one.name),
                          .x = {.title = "service time ratio r", .logarithmic = true},
                          .y = {.title = "bottleneck utilisation, %", .low = 75, .high = 100},
                          .height = 260};
    fmt::print("| {} | {} |", one.name, one.paper);
    for (const auto& [name, rules] :
         {std::pair("paper preset", tuning::paper()), {"default", tuning()}}) {
      charts::series line{.name = name, .points = {}, .style = charts::mark::line_and_dots};
      for (const double r : one.ratios)
        line.points.push_back({r, chosen_utilization(one.at(r), rules)});
      const auto [lowest, highest] = std::ranges::minmax(line.points, {}, &charts::point::y);
      fmt::print(" {:.1f} % | {:.1f} % | {:.1f} % |", lowest.y,
                 chosen_utilization(one.at(1), rules), highest.y);
      picture.lines.push_back(line);
    }
    fmt::print("\n");
    save(picture, fmt::format("{}.svg", one.name));
  }
}

void theorem_1() {
  tuning greedy = tuning::paper();
  greedy.required_gain = 0.05;
  greedy.allow_unfriendly = true;
  fmt::print(
      "| share beside a constant competitor, before removing threads | the paper | ours "
      "|\n|---|---|---|\n");
  for (const auto& [rules, paper] :
       {std::pair(tuning::paper(), "44 to 49 %"), {greedy, "80 to 83 %"}}) {
    std::vector<double> shares;
    for (std::size_t rival = 200; rival <= 1000; ++rival) {
      const auto own = static_cast<double>(stop_beside(rival, 50, rules));
      shares.push_back(100 * own / (own + static_cast<double>(rival)));
    }
    fmt::print("| q = {:.0f} % | {} | {:.1f} to {:.1f} % |\n", 100 * rules.required_gain, paper,
               quantile(shares, 0), quantile(shares, 1));
  }

  const std::vector<double> total = throughput_curve(machine_repairman(8, 1s, 4s), 1024);
  std::array<std::size_t, 2> sizes{300, 300};
  charts::chart picture{.title = "Two instances back off in turn (knee: 40 threads in all)",
                        .x = {.title = "tuning cycle"},
                        .y = {.title = "threads"},
                        .lines = {{.name = "X", .points = {}}, {.name = "Y", .points = {}}},
                        .height = 260};
  constexpr std::size_t cycles = 40;
  for (std::size_t cycle = 0; cycle <= cycles; ++cycle) {
    for (std::size_t i = 0; i < 2; ++i) {
      picture.lines[i].points.push_back(
          {static_cast<double>(cycle), static_cast<double>(sizes.at(i))});
    }
    const std::size_t rival = sizes.at(1 - cycle % 2);
    const auto own_part = [&](std::size_t own) {
      return total.at(own + rival) * static_cast<double>(own) / static_cast<double>(own + rival);
    };
    std::size_t& own = sizes.at(cycle % 2);
    own = settle(own_part, {.max_limit = 512,
                            .tuning = tuning::paper(),
                            .warm_start = learned_state{.limit = own}})
              .threads;
  }
  fmt::print("\nFrom 300 threads each, two instances end at {} and {}.\n", sizes[0], sizes[1]);
  save(picture, "two-instances.svg");
}

void figure_14() {
  const distribution pareto = distribution::pareto(2.5);
  const network stations{{.servers = 2, .service_time = 2ms, .times = pareto},
                         {.servers = 2, .service_time = 1ms, .times = pareto},
                         delay(25ms)};
  struct row {
    std::string name;
    const char* paper;
    policy_factory steering;
  };
  std::vector<row> rows{{"Vegas+", "55 %", vegas_plus()},
                        {"Vegas++", "70 %", vegas_plus_plus(unloaded_duration(stations))}};
  constexpr auto table_1 = std::to_array<std::array<double, 3>>({{10, 5.4, 28},
                                                                 {15, 8.2, 32},
                                                                 {20, 11.5, 33},
                                                                 {25, 14, 39},
                                                                 {30, 17, 42},
                                                                 {35, 20.5, 50},
                                                                 {40, 24, 56},
                                                                 {45, 27, 56},
                                                                 {50, 31, 63}});
  for (const auto& [p, q, w] : table_1) {
    tuning rules = tuning::paper();
    rules.growth_step = p / 100;
    rules.required_gain = q / 100;
    rules.base_cut = w / 100;
    try {
      rules.validate();
    } catch (const std::invalid_argument&) {
      rules.allow_unfriendly = true;
    }
    rules.min_steady = rules.max_steady = 1h;
    rows.push_back({fmt::format("TCC, p = {:g} %, q = {:g} %, w = {:g} %{}", p, q, w,
                                rules.allow_unfriendly ? " (breaks Eq. 2)" : ""),
                    "90 to 95 %", tcc({.tuning = rules})});
  }
  rows.push_back({"flyball's default", "", tcc()});

  std::vector<scenario> plans;
  plans.reserve(rows.size());
  for (const row& one : rows) {
    plans.push_back({.service = {.stations = stations}, .clients = {{one.steering}}, .length = 4h});
  }
  const std::vector<simulation> runs = sweep(plans);
  fmt::print("| controller | the paper | ours | mean threads |\n|---|---|---|---|\n");
  for (std::size_t i = 0; i < rows.size(); ++i) {
    const client_totals& late = runs[i].clients[0].slices[1];
    fmt::print("| {} | {} | {:.1f} % | {:.1f} |\n", rows[i].name, rows[i].paper,
               100 * late.work / plans[i].length, late.mean_limit);
  }
}

const bool paper_figures_added =
    add_experiments({{"figure-5", figure_5}, {"theorem-1", theorem_1}, {"figure-14", figure_14}});

}  // namespace
}  // namespace flyball::bench

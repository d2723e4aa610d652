// Ordinary jobs, each a row: a list, a service, and what must hold beside the best fixed size.
#include <algorithm>
#include <functional>
#include <string>

#include <flyball/models/simulator.hpp>

#include "helpers.hpp"

namespace flyball::test {
namespace {

using namespace models;

struct row {
  std::string name;
  job tasks;
  conditions service;
  std::size_t best;
  double time = 1.15;  // over the best size's, after three durations for the start
  double latency = 1.6;
  double refused = 0.02;
  std::size_t cores = 2;
  std::vector<change> changes{};
  seconds ideal{0};  // in place of the best size's time
};

conditions varied_servers(std::size_t count, seconds time, double sigma = 0.4) {
  return {.stations = {{.servers = count,
                        .service_time = time,
                        .times = distribution::lognormal(sigma)}},
          .failure_time = 100us};
}

template <class Change>
conditions with(conditions service, const Change& change) {
  change(service);
  return service;
}

conditions limited(seconds time, double per_second, double burst) {
  return with(varied_servers(50, time), [&](conditions& service) {
    service.quota = burst;
    service.quota_period = seconds(burst / per_second);
    service.quota_refills = true;
  });
}

conditions far_away(conditions service, seconds refusal) {
  service.failure_time = refusal;
  return service;
}

std::vector<row> rows() {
  const conditions usual = varied_servers(24, 40ms);
  return {
      {"Short", {.items = 250}, varied_servers(24, 300ms), 24},
      {"SmallBatches", {.items = 2000, .batch = 20}, usual, 24},
      {"GrowingSizes", {.items = 9000, .trend = 60}, usual, 24},
      {"ShrinkingSizes", {.items = 9000, .trend = 0.02}, usual, 24},
      {"CacheHits", {.items = 80'000, .hit_share = 0.95}, usual, 24},
      {"AfterComputing",
       {.items = 9000, .computing_tasks = 20'000, .computing_time = 50us},
       varied_servers(120, 40ms),
       120,
       1.3,
       1.6,
       0,
       16},
      {"AllBad", {.items = 3000, .bad_share = 1}, usual, 24},
      {"MostlyBad", {.items = 6000, .bad_share = 0.9}, usual, 24},
      {"MostlyQuickBad", {.items = 60'000, .bad_share = 0.8, .bad_time = 200us}, usual, 24, 1.6},
      {"BadRuns", {.items = 9000, .clump = 200, .bad_share = 0.25}, usual, 24},
      {"QuickBadItems", {.items = 9000, .bad_share = 0.25, .bad_time = 200us}, usual, 24, 1.25},
      {"QuickBadRuns",
       {.items = 20'000, .clump = 30, .bad_share = 0.1, .bad_time = 200us},
       usual,
       24,
       1.5},
      {"DeadLinks", {.items = 6000, .bad_share = 0.25, .bad_time = 600ms}, usual, 144, 1.5, 1.8},
      {"ConnectionCap", {.items = 3000}, with(usual, [](auto& s) { s.refuse_above = 9; }), 9},
      {"Cliff",
       {.items = 3000},
       with(varied_servers(6, 40ms),
            [](auto& s) {
              s.thrash_above = 13;
              s.thrash = 0.4;
            }),
       6,
       1.15,
       1.8,
       0,
       96},
      {.name = "CacheHitsOnABigMachine",
       .tasks = {.items = 30'000, .hit_share = 0.9},
       .service = with(varied_servers(6, 40ms),
                       [](auto& s) {
                         s.thrash_above = 13;
                         s.thrash = 0.4;
                       }),
       .best = 6,
       .latency = 1.8,
       .cores = 96},
      {.name = "Quota",
       .tasks = {.items = 5000},
       .service = limited(40ms, 200, 20),
       .best = 8,
       .ideal = 25s},
      {.name = "QuotaBelowOneThread",
       .tasks = {.items = 400},
       .service = limited(5ms, 8, 4),
       .best = 1,
       .refused = 0.1,
       .ideal = 50s},
      {.name = "QuotaOnTinyTasks",
       .tasks = {.items = 2000},
       .service = limited(300us, 50, 10),
       .best = 1,
       .ideal = 40s},
      {.name = "QuotaAcrossANetwork",
       .tasks = {.items = 5000},
       .service = far_away(limited(40ms, 200, 20), 20ms),
       .best = 8,
       .refused = 0.05,
       .ideal = 25s},
      {.name = "QuotaThatRefusesAsSlowlyAsItServes",
       .tasks = {.items = 10'000},
       .service = far_away(limited(40ms, 200, 20), 40ms),
       .best = 8,
       .refused = 0.05,
       .ideal = 50s},
      {.name = "SmallQuotaThatRefusesAsSlowlyAsItServes",
       .tasks = {.items = 3000},
       .service = far_away(limited(40ms, 10, 8), 40ms),
       .best = 1,
       .time = 1.4,
       .refused = 0.1,
       .ideal = 300s},
      {.name = "CapThatRefusesAsSlowlyAsItServes",
       .tasks = {.items = 6000},
       .service = far_away(with(usual, [](auto& s) { s.refuse_above = 9; }), 40ms),
       .best = 9,
       .refused = 0.05},
      {.name = "CapOnVerySlowTasks",
       .tasks = {.items = 2000},
       .service =
           far_away(with(varied_servers(24, 6s, 0.1), [](auto& s) { s.refuse_above = 9; }), 30ms),
       .best = 9,
       .refused = 0.1},
      {.name = "Outage",
       .tasks = {.items = 12'000},
       .service = usual,
       .best = 24,
       .refused = 0.1,
       .changes = {{5s, with(usual, [](auto& s) { s.quota = 1e-9; })}, {8s, usual}},
       .ideal = 23s},
  };
}

class Job : public testing::TestWithParam<row> {};

// The median of five seeds, as one run in ten of such short jobs is unlucky.
TEST_P(Job, IsNearlyAsGoodAsTheBestFixedSize) {
  const row& one = GetParam();
  std::vector<double> time;
  std::vector<double> latency;
  std::vector<double> refused;
  for (std::uint64_t seed = 1; seed <= 5; ++seed) {
    const auto run = [&](const policy_factory& steering) {
      return simulate({.service = one.service,
                       .changes = one.changes,
                       .clients = {{.steering = steering, .tasks = one.tasks, .cores = one.cores}},
                       .length = 1h,
                       .seed = seed,
                       .clock_origin = seed * 7300ms})
          .clients[0];
    };
    const client_result tuned = run(tcc({.initial_limit = 2, .cores = one.cores}));
    const seconds ideal = one.ideal > 0s ? one.ideal : run(fixed(one.best)).finished;
    time.push_back((tuned.finished - 3 * unloaded_duration(one.service.stations)) / ideal);
    latency.push_back(tuned.total.latency());
    refused.push_back(1.0 * tuned.total.refused / one.tasks.items);
  }
  for (auto* figures : {&time, &latency, &refused}) std::ranges::sort(*figures);
  EXPECT_LE(time[2], one.time);
  EXPECT_LE(latency[2], one.latency);
  EXPECT_LE(refused[2], one.refused);
}

void PrintTo(const row& one, std::ostream* out) { *out << one.name; }

INSTANTIATE_TEST_SUITE_P(Kinds, Job, testing::ValuesIn(rows()), testing::PrintToStringParamName());

// How long the job takes on each seed, longest first.
std::vector<seconds> times_of(std::uint64_t seeds, const conditions& service, const job& tasks,
                              std::size_t start = 2) {
  std::vector<seconds> times;
  for (std::uint64_t seed = 1; seed <= seeds; ++seed) {
    const simulation run =
        simulate({.service = service,
                  .clients = {{.steering = tcc({.initial_limit = start}), .tasks = tasks}},
                  .length = 1h,
                  .seed = seed,
                  .clock_origin = seed * 7300ms});
    times.push_back(run.clients[0].finished);
  }
  std::ranges::sort(times, std::greater());
  return times;
}

TEST(Climb, DoesNotTakeItsFirstTasksForOthersQueue) {
  EXPECT_LT(times_of(300, varied_servers(64, 150ms, 0.3), {.items = 400}).front(), 2s);
}

// The best size takes 300 s. One or two runs in a hundred still end their climb far too soon.
TEST(Climb, TakesNoSlowTasksForACliffBecauseTheFirstWereQuick) {
  const conditions slow{.stations = {{.servers = 64, .service_time = 2s}}};
  for (const std::size_t start : {2U, 64U})
    EXPECT_LT(times_of(100, slow, {.items = 9600}, start)[3], 450s);
}

TEST(Climb, WaitsForSlotsThatTimeoutsTookAtOnce) {
  const job links{.items = 4000, .bad_share = 0.3, .bad_time = 2s};
  EXPECT_LT(times_of(200, varied_servers(32, 100ms, 0.3), links).front(), 30s);
}

TEST(Arrivals, AreNotKeptWaitingByProbes) {
  const client_result got =
      simulate({.service = varied_servers(24, 40ms, 0.7),
                .clients = {{.input = {{.batch = 1, .every = 2500us, .poisson = true}}}},
                .length = 5min})
          .clients[0];
  EXPECT_LT(got.queue_time / got.total.succeeded, 5ms);
}

TEST(Conflicts, AreHeldToAboutAThirdOfTheAttempts) {
  const client_totals late = simulate({.service = with(varied_servers(1000, 20ms),
                                                       [](auto& s) { s.conflict_odds = 0.02; }),
                                       .length = 4min})
                                 .clients[0]
                                 .slices[1];
  EXPECT_NEAR(1.0 * late.refused / (late.refused + late.succeeded), 0.3, 0.08);
}

}  // namespace
}  // namespace flyball::test

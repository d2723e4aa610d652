// Faults reported against other controllers, in simulation. C8 and C12 are in controller_test.cpp,
// and C9 and the threads' part of C10 in the scheduler's tuning_test.cpp.
#include <algorithm>
#include <cmath>
#include <numeric>

#include <flyball/models/simulator.hpp>

#include "helpers.hpp"

namespace flyball::test {
namespace {

using namespace models;

constexpr double good = 0.85;

conditions servers(std::size_t count, seconds time, const distribution& times = {}) {
  return {.stations = {{.servers = count, .service_time = time, .times = times}}};
}

class FieldCase : public testing::TestWithParam<std::uint64_t> {
 protected:
  // One slice per second unless the plan says otherwise.
  std::vector<client_totals> run(scenario plan) {
    plan.seed = GetParam();
    if (plan.slices == 2) plan.slices = static_cast<std::size_t>(plan.length.count());
    plan.clients[0].steering = tcc(
        {.initial_limit = 2, .on_decision = [this](const decision& made) { log.push_back(made); }});
    return simulate(plan).clients[0].slices;
  }

  std::vector<decision> log;  // NOLINT(*-non-private-member-variables-in-classes)
};

template <class Field>
double mean(const std::vector<client_totals>& slices, int from, int to, Field field) {
  double sum = 0;
  for (int i = from; i < to; ++i) sum += std::invoke(field, slices[i]);
  return sum / (to - from);
}

constexpr auto successes = &client_totals::succeeded;
constexpr auto limit = &client_totals::mean_limit;

TEST(FieldDay, C1_NoDrift) {
  const auto hours =
      simulate({.service = servers(16, 10ms), .length = 24h, .slices = 24}).clients[0].slices;
  EXPECT_NEAR(mean(hours, 16, 24, limit) / mean(hours, 0, 8, limit), 1, 0.05);
  EXPECT_LE(std::ranges::max(hours, {}, limit).mean_limit, 24);
  EXPECT_GE(mean(hours, 0, 24, successes), good * 1600 * 3600);
}

TEST_P(FieldCase, C2_TimeoutsAreNotProgress) {
  conditions down = servers(16, 10ms);
  down.bad_share = 1;
  down.failure_time = 5s;
  const auto got = run({.service = servers(16, 10ms),
                        .changes = {{20s, down}, {140s, servers(16, 10ms)}},
                        .length = 170s});
  EXPECT_LE(mean(got, 21, 26, limit), 28);
  EXPECT_LE(mean(got, 26, 140, limit), 16);
  EXPECT_GE(mean(got, 148, 158, successes), good * 1600);
}

TEST_P(FieldCase, C3_SlowTasksDoNotRatchet) {
  const auto hours =
      run({.service = servers(16, 2s, distribution::constant()), .length = 6h, .slices = 6});
  EXPECT_GE(std::ranges::count(log, control_state::steady, &decision::state), 50);
  EXPECT_NEAR(hours[5].mean_limit, 16, 1.5);
  EXPECT_NEAR(hours[5].mean_limit, hours[1].mean_limit, 0.5);
}

TEST_P(FieldCase, C4_FollowsACollapseAndTheRecovery) {
  const auto got = run({.service = servers(16, 10ms),
                        .changes = {{20s, servers(1, 10ms)}, {50s, servers(16, 10ms)}},
                        .length = 80s});
  EXPECT_LE(mean(got, 40, 50, limit), 4);
  EXPECT_GE(mean(got, 65, 80, successes), good * 1600);
}

TEST_P(FieldCase, C5_NoiseIsNotCongestion) {
  conditions spiky = servers(100, 100ms, distribution::lognormal(0.7));
  std::vector<double> rare(200, 0);
  rare[0] = 1;
  spiky.stations.push_back(delay(5ms, distribution::empirical(rare)));
  EXPECT_GE(mean(run({.service = spiky, .length = 300s}), 0, 300, successes), good * 1000);
}

TEST_P(FieldCase, C6_AChangingMixOfSizes) {
  scenario plan{.service = servers(16, 10ms), .length = 300s, .slices = 1};
  for (int i = 1; i < 20; ++i) {
    std::vector<double> sizes(20, 1);
    std::fill_n(sizes.begin(), i * 7 % 11, 30);
    const seconds average = 2ms * std::reduce(sizes.begin(), sizes.end()) / 20;
    plan.changes.push_back({i * 15s, servers(16, average, distribution::empirical(sizes))});
  }
  const client_totals all = run(plan)[0];
  EXPECT_GE(all.work / (16 * 300s), good);
  EXPECT_LE(all.latency(), 1.5);
}

TEST_P(FieldCase, C7_AQuotaPerSecond) {
  for (const bool refills : {false, true}) {
    for (const double quota : {300, 1000}) {
      conditions limited = servers(16, 10ms);
      limited.quota = quota;
      limited.quota_refills = refills;
      const auto got = run({.service = limited, .length = 60s});
      EXPECT_GE(mean(got, 0, 60, successes), good * quota) << refills;
      EXPECT_LE(mean(got, 0, 60, &client_totals::refused), 0.03 * quota) << refills;
    }
  }
}

TEST_P(FieldCase, C8_SleepingTasksNeedNoCompletions) {
  EXPECT_GE(run({.service = {.stations = {delay(10s)}}, .length = 9s})[8].peak_limit, 256);
}

TEST_P(FieldCase, C10_ATrickleTeachesNothing) {
  const auto got =
      run({.service = servers(16, 10ms),
           .clients = {{.input = {{.until = 30s},
                                  {.from = 30s, .until = 630s, .batch = 1, .every = 100ms},
                                  {.from = 630s}}}},
           .length = 640s});
  EXPECT_TRUE(std::ranges::none_of(
      log, [](const decision& made) { return made.time > 31s && made.time < 630s; }));
  EXPECT_GE(mean(got, 631, 636, successes), good * 1600);
}

TEST_P(FieldCase, C11_ASlowProducerOrABatchsEndIsNoPlateau) {
  const auto slow =
      run({.service = servers(16, 10ms),
           .clients = {{.input = {{.until = 30s, .batch = 1, .every = 2ms}, {.from = 30s}}}},
           .length = 40s});
  EXPECT_NEAR(mean(slow, 5, 30, successes), 500, 10);
  EXPECT_GE(mean(slow, 32, 40, successes), good * 1600);

  const auto bursts = run({.service = servers(16, 10ms),
                           .clients = {{.input = {{.batch = 600, .every = 1s}}}},
                           .length = 120s});
  EXPECT_GE(mean(bursts, 60, 120, limit), good * 16);
  EXPECT_LE(mean(bursts, 60, 120, limit), 26);
}

// Probes keep step with the clock, so the runs start at the same point of a period.
TEST_P(FieldCase, C13_TheClocksSizeDoesNotMatter) {
  std::vector<decision> expected;
  for (const std::int64_t wrap : {0LL, 1LL << 20, 1LL << 31, 1LL << 32}) {
    const moment origin = 1ms * (wrap - 0x100);
    run({.service = servers(16, 10ms), .length = 30s, .clock_origin = origin});
    for (decision& made : log) made.time -= origin;
    if (expected.empty()) expected = log;
    EXPECT_TRUE(std::exchange(log, {}) == expected) << wrap;
  }
}

TEST_P(FieldCase, C13_ALongPauseLeavesNoMark) {
  conditions stopping = servers(16, 10ms);
  stopping.pause_every = 40s;
  stopping.pause_length = 20s;
  const auto got = run({.service = stopping, .length = 80s});
  EXPECT_GE(mean(got, 61, 70, successes), good * 1600);
  EXPECT_LE(mean(got, 65, 80, limit), 24);
}

TEST_P(FieldCase, C14_FewerThreadsForTheSameThroughput) {
  const auto got =
      run({.service = servers(16, 10ms), .changes = {{30s, servers(2, 1250us)}}, .length = 50s});
  EXPECT_LE(mean(got, 33, 50, limit), 5);
  EXPECT_GE(mean(got, 30, 50, successes), good * 1600);
}

TEST_P(FieldCase, AConstantShareOfBadEventsMeansNothing) {
  conditions mixed = servers(16, 10ms);
  mixed.bad_share = 0.3;
  EXPECT_GE(mean(run({.service = mixed, .length = 60s}), 0, 60, successes), 0.9 * 1600);
  // Only a trial at the start tells them from refusals.
  EXPECT_TRUE(std::ranges::none_of(log, [](const decision& made) {
    return made.reason == decision_reason::failures_surged && made.time > 5s;
  }));
}

TEST_P(FieldCase, BadEventsThatBeginMidwayAreSoonAccepted) {
  for (const double share : {0.1, 0.4, 0.8}) {
    conditions mixed = servers(16, 10ms);
    mixed.bad_share = share;
    const auto got = run({.service = servers(16, 10ms), .changes = {{20s, mixed}}, .length = 60s});
    EXPECT_GE(mean(got, 30, 60, successes), good * 1600) << share;
  }
}

TEST_P(FieldCase, ACapOnConcurrencyThatTightens) {
  conditions capped = servers(64, 10ms);
  capped.refuse_above = 40;
  conditions tighter = capped;
  tighter.refuse_above = 10;
  const auto got = run({.service = capped, .changes = {{20s, tighter}}, .length = 60s});
  EXPECT_GE(mean(got, 0, 20, successes), good * 4000);
  EXPECT_GE(mean(got, 20, 60, successes), good * 1000);
  EXPECT_LE(mean(got, 0, 60, &client_totals::refused), 20);
}

TEST_P(FieldCase, TakesAtMostHalfBesideACompetitor) {
  const simulation got = simulate({.service = servers(8, 10ms),
                                   .clients = {{}, {fixed(40)}},
                                   .length = 30min,
                                   .seed = GetParam()});
  EXPECT_LE(got.clients[0].total.work, got.clients[1].total.work);
  EXPECT_GE(got.clients[0].total.work, got.clients[1].total.work / 2);
}

TEST_P(FieldCase, InstancesShareFairlyWithoutDrift) {
  for (const auto& [count, epoch] : {std::pair(2, 0s), {3, 0s}, {8, 0s}, {8, 60s}}) {
    scenario plan{.service = {.stations = machine_repairman(16, 25ms, 35ms)},
                  .clients = {},
                  .length = 3h,
                  .slices = 3,
                  .seed = GetParam()};
    for (int i = 0; i < count; ++i)
      plan.clients.push_back({.steering = tcc({.tuning = {.epoch = epoch}}),
                              .input = {{.from = i * 11s}},
                              .clock_error = i % 3 * 100ms});
    double sum = 0;
    double squares = 0;
    double threads = 0;
    for (const client_result& one : simulate(plan).clients) {
      sum += one.total.work / (16 * 3h);
      squares += std::pow(one.total.work / (16 * 3h), 2);
      threads += one.slices[2].mean_limit;
    }
    EXPECT_GE(sum, good);
    EXPECT_GE(sum * sum / (count * squares), 0.8);
    EXPECT_LE(threads, 60);  // the knee is 38
  }
}

INSTANTIATE_TEST_SUITE_P(Seeds, FieldCase, testing::Values(1, 2, 3));

}  // namespace
}  // namespace flyball::test

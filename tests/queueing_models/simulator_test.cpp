#include <flyball/models/simulator.hpp>

#include <cmath>
#include <random>

#include <flyball/models/mva.hpp>

#include "helpers.hpp"

namespace flyball::test {
namespace {

using namespace models;

client_totals run(const conditions& service, const policy_factory& steering,
                  seconds length = 100s) {
  return simulate({.service = service, .clients = {{steering}}, .length = length}).clients[0].total;
}

conditions steady_servers(std::size_t count) {
  return {
      .stations = {{.servers = count, .service_time = 10ms, .times = distribution::constant()}}};
}

TEST(Simulator, AgreesWithMvaOnRandomNetworks) {
  constexpr int networks = 40;
  constexpr int slices = 20;
  int outside = 0;
  for (unsigned seed = 0; seed < networks; ++seed) {
    std::mt19937 random(seed);
    network stations{delay(1ms * (random() % 50), distribution::lognormal(1))};
    for (unsigned left = 1 + random() % 3; left > 0; --left) {
      stations.push_back({.servers = 1 + random() % 8,
                          .service_time = 1ms * (1 + random() % 20),
                          .visits = 0.5 * (1 + random() % 4)});
      if (random() % 4 == 0) stations.back().speeds = {1, 1.7, 2.1, 1.9};
    }
    std::shuffle(stations.begin(), stations.end(), random);
    const std::size_t threads = 1 + random() % 40;
    const double exact = solve(stations, threads).throughput;
    const simulation got = simulate({.service = {.stations = stations},
                                     .clients = {{fixed(threads)}},
                                     .length = seconds((slices + 1) * 1000 / exact),
                                     .slices = slices + 1,
                                     .seed = seed});
    double sum = 0;
    double squares = 0;
    for (int i = 1; i <= slices; ++i) {
      sum += got.clients[0].slices[i].succeeded;
      squares += std::pow(got.clients[0].slices[i].succeeded, 2);
    }
    const double error = std::sqrt((squares - sum * sum / slices) / (slices - 1) / slices);
    EXPECT_NEAR(sum / slices, 1000, 4.5 * error) << seed;
    outside += std::abs(sum / slices - 1000) > 2.093 * error ? 1 : 0;  // the 95 % interval
  }
  EXPECT_LE(outside, 5);
}

TEST(Simulator, EveryDistributionHasTheStatedMean) {
  for (const distribution& times :
       {distribution::constant(), distribution::exponential(), distribution::lognormal(1),
        distribution::pareto(2.5), distribution::empirical({1, 1, 10})}) {
    EXPECT_NEAR(run({.stations = {delay(10ms, times)}}, fixed(4)).succeeded, 40'000, 1000);
  }
}

TEST(Simulator, PlaysEachFault) {
  conditions service = steady_servers(4);
  service.thrash_above = 4;
  service.thrash = 0.5;
  EXPECT_NEAR(run(service, fixed(6)).succeeded, 20'000, 20);

  service = steady_servers(4);
  service.refuse_above = 2;
  EXPECT_NEAR(run(service, fixed(3), 10s).succeeded, 2000, 120);
  EXPECT_NEAR(run(service, fixed(3), 10s).refused, 20'000, 2000);

  service = steady_servers(4);
  service.quota = 100;
  EXPECT_NEAR(run(service, fixed(4), 10s).succeeded, 1000, 4);

  service = steady_servers(4);
  service.pause_every = 1s;
  service.pause_length = 500ms;
  EXPECT_NEAR(run(service, fixed(4)).succeeded, 20'400, 500);
}

TEST(Simulator, DeliversBatchesAndChanges) {
  const simulation got = simulate({.service = steady_servers(1),
                                   .changes = {{5s, steady_servers(4)}},
                                   .clients = {{fixed(4), {{.batch = 200, .every = 1s}}}},
                                   .length = 10s});
  EXPECT_NEAR(got.clients[0].slices[0].succeeded, 500, 2);
  EXPECT_EQ(got.clients[0].total.succeeded, 2000);
  EXPECT_NEAR(got.clients[0].total.mean_limit, 4, 1e-9);
}

TEST(Simulator, IsRepeatableAlsoInASweep) {
  std::vector<scenario> plans(
      4, {.service = {.stations = machine_repairman(4, 10ms, 30ms)}, .length = 20s});
  plans[3].seed = 2;
  const std::vector<simulation> runs = sweep(plans);
  EXPECT_EQ(runs[0].clients[0].total.work, runs[2].clients[0].total.work);
  EXPECT_EQ(runs[0].events, simulate(plans[0]).events);
  EXPECT_NE(runs[0].clients[0].total.work, runs[3].clients[0].total.work);
}

TEST(Simulator, RefusesABadScenario) {
  EXPECT_THROW(static_cast<void>(simulate({})), std::invalid_argument);
  EXPECT_THROW(static_cast<void>(simulate({.service = steady_servers(1), .length = forever})),
               std::invalid_argument);
  EXPECT_THROW(static_cast<void>(fixed(0)), std::invalid_argument);
}

TEST(Rivals, BehaveAsDescribed) {
  EXPECT_NEAR(run(steady_servers(20), vegas_plus()).mean_limit, 22, 2);
  EXPECT_NEAR(run(steady_servers(20), aimd(20ms)).mean_limit, 26, 6);  // a sawtooth below 40
  // The shortest of exponential times is no guide; the true mean is.
  const conditions noisy{.stations = {{.servers = 20, .service_time = 10ms}}};
  EXPECT_LT(run(noisy, vegas_plus()).mean_limit, 5);
  EXPECT_GT(run(noisy, vegas_plus_plus(10ms)).mean_limit, 17);
}

client_result run_job(const job& tasks, std::size_t threads, std::size_t cores = 1) {
  return simulate({.service = {.stations = {delay(1s)}},
                   .clients = {{.steering = fixed(threads), .tasks = tasks, .cores = cores}},
                   .length = 24h})
      .clients[0];
}

TEST(Simulator, RunsAFiniteJobInBatchesAndAfterComputing) {
  EXPECT_EQ(run_job({.items = 12}, 4).finished, 3s);
  EXPECT_EQ(run_job({.items = 12, .batch = 6}, 4).finished, 4s);
  EXPECT_EQ(run_job({.items = 12, .size = 2}, 4).finished, 6s);
  const client_result mixed =
      run_job({.items = 2, .computing_tasks = 8, .computing_time = 1s}, 2, 2);
  EXPECT_EQ(mixed.finished, 5s);
  EXPECT_EQ(mixed.total.succeeded, 2);
}

TEST(Simulator, GivesEveryPolicyTheSameItems) {
  const job tasks{
      .items = 4000, .trend = 9, .clump = 20, .clump_ratio = 5, .hit_share = 0.5, .bad_share = 0.3};
  const client_totals few = run_job(tasks, 3).total;
  const client_totals many = run_job(tasks, 50).total;
  EXPECT_EQ(few.bad, many.bad);
  EXPECT_NEAR(few.work / many.work, 1, 1e-9);
  EXPECT_NEAR(few.bad, 4000 * 0.5 * 0.3, 150);
  EXPECT_THROW(run_job({.trend = 2}, 1), std::invalid_argument);
  EXPECT_THROW(run_job({.clump = 0}, 1), std::invalid_argument);
}

}  // namespace
}  // namespace flyball::test

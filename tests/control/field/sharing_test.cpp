// Several pools with default options, which start within seconds of each other on one service.
#include <algorithm>
#include <vector>

#include <flyball/models/simulator.hpp>

#include "helpers.hpp"

namespace flyball::test {
namespace {

using namespace models;

const conditions ordinary{
    .stations = {{.servers = 40, .service_time = 30ms, .times = distribution::lognormal(0.35)}},
    .failure_time = 100us};

// All pools' totals over a minute and a half, for seven seeds.
std::vector<client_totals> share(const conditions& service, int pools) {
  std::vector<client_totals> runs;
  for (std::uint64_t seed = 1; seed <= 7; ++seed) {
    scenario plan{.service = service,
                  .clients = {},
                  .length = 90s,
                  .seed = seed,
                  .clock_origin = seed * 7300ms};
    for (int i = 0; i < pools; ++i) {
      plan.clients.push_back({.steering = tcc({.initial_limit = 2}),
                              .input = {{.from = i * 1300ms}},
                              .clock_error = i % 3 * 50ms});
    }
    client_totals& all = runs.emplace_back();
    for (const client_result& one : simulate(plan).clients) {
      all.succeeded += one.total.succeeded;
      all.refused += one.total.refused;
      all.response_time += one.total.response_time;
      all.unloaded_time += one.total.unloaded_time;
    }
  }
  return runs;
}

template <class Figure>
double median(const std::vector<client_totals>& runs, const Figure& figure) {
  std::vector<double> values(runs.size());
  std::ranges::transform(runs, values.begin(), figure);
  std::ranges::sort(values);
  return values[values.size() / 2];
}

double per_second(const client_totals& all) { return all.succeeded / 90.0; }
double refused(const client_totals& all) {
  return 1.0 * all.refused / (all.refused + all.succeeded);
}

TEST(Sharing, ACrowdOfNewcomersSoonDrainsItsQueue) {
  const auto runs = share(ordinary, 10);
  EXPECT_GE(median(runs, per_second), 0.9 * 40 / 0.03);
  EXPECT_LE(median(runs, [](const client_totals& all) { return all.latency(); }), 2.5);
}

TEST(Sharing, AQuotaIsNotBlamedOnTheItems) {
  conditions service = ordinary;
  service.quota = 20;
  service.quota_period = 100ms;
  service.quota_refills = true;
  const auto runs = share(service, 4);
  EXPECT_GE(median(runs, per_second), 0.9 * 200);
  EXPECT_LE(median(runs, refused), 0.05);
}

TEST(Sharing, ACapIsNotBlamedOnTheItems) {
  conditions service = ordinary;
  service.refuse_above = 15;
  const auto runs = share(service, 4);
  EXPECT_GE(median(runs, per_second), 0.85 * 15 / 0.03);
  EXPECT_LE(median(runs, refused), 0.03);
}

}  // namespace
}  // namespace flyball::test

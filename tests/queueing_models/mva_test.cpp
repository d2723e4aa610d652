#include <flyball/models/mva.hpp>

#include <map>

#include <flyball/models/settle.hpp>

#include "helpers.hpp"
#include "support/csv.hpp"

namespace flyball::test {
namespace {

using namespace models;

// The table was computed in exact rational arithmetic.
TEST(Mva, MatchesTheReferenceTable) {
  const auto table = detail::read_csv(FLYBALL_FIXTURES "/mva.csv", 1'000'000);
  std::map<std::pair<std::string, int>, std::vector<std::vector<double>>> cases;
  for (const auto& row : table.rows) {
    auto& values = cases[{row.fields[0], std::stoi(row.fields[1])}].emplace_back();
    for (std::size_t i = 3; i < row.fields.size(); ++i) values.push_back(std::stod(row.fields[i]));
  }
  ASSERT_EQ(cases.size(), 434);
  const auto expect_close = [](double got, double wanted) {
    EXPECT_NEAR(got, wanted, 1e-9 * std::min(1.0, wanted));
  };
  for (const auto& [key, rows] : cases) {
    SCOPED_TRACE(key.first + " at " + std::to_string(key.second));
    network stations;
    for (const auto& row : rows)
      stations.push_back(
          {.servers = static_cast<std::size_t>(row[0]), .service_time = seconds(row[1])});
    const solution answer = solve(stations, key.second);
    for (std::size_t i = 0; i < rows.size(); ++i) {
      expect_close(answer.throughput, rows[i][2]);
      expect_close(answer.stations[i].utilization, rows[i][3]);
      expect_close(answer.stations[i].queue_length, rows[i][5]);
      expect_close(answer.stations[i].residence_time.count(), rows[i][6]);
    }
  }
}

TEST(Mva, IsStableAtTenThousandThreads) {
  const network stations{
      {.servers = 8, .service_time = 1ms}, {.servers = 300, .service_time = 37ms}, delay(1s)};
  const std::vector<double> curve = throughput_curve(stations, 10'000);
  for (std::size_t n = 1; n < curve.size(); ++n)
    ASSERT_GE(curve[n], curve[n - 1] * (1 - 1e-9)) << n;
  EXPECT_NEAR(curve.back(), 8000, 1e-3);
  double present = 0;
  for (const station_load& load : solve(stations, 10'000).stations) present += load.queue_length;
  EXPECT_NEAR(present, 10'000, 1e-5);
}

TEST(Mva, LoadDependenceAndVisitsGeneraliseServers) {
  const solution plain = solve({{.servers = 3, .service_time = 2s}, delay(5s)}, 9);
  const solution general =
      solve({{.service_time = 500ms, .visits = 4, .speeds = {1, 2, 3}}, delay(5s)}, 9);
  EXPECT_NEAR(general.throughput, plain.throughput, 1e-12);
  EXPECT_NEAR(4 * general.stations[0].residence_time.count(),
              plain.stations[0].residence_time.count(), 1e-12);
  EXPECT_NEAR(solve({{.service_time = 1s, .speeds = {1, 2, 0.5}}}, 5).throughput, 0.5, 1e-12);
}

TEST(Mva, RefusesNonsenseAndHugeProblems) {
  EXPECT_TRUE(
      contains(error_of([] { validate({delay(1s), {.service_time = -1s}}); }), "station 1"));
  EXPECT_TRUE(contains(error_of([] { validate({}); }), "needs a station"));
  EXPECT_THROW(static_cast<void>(solve({delay(1s)}, 0)), std::invalid_argument);
  EXPECT_THROW(static_cast<void>(solve({{.servers = 100'000, .service_time = 1s}}, 100'000)),
               std::invalid_argument);
}

TEST(Settle, LandsJustBelowSaturationOfAClearBottleneck) {
  for (const std::size_t servers : {2, 4, 8, 64}) {
    for (const double ratio : {0.25, 0.5, 1.0, 3.0, 8.0, 14.0}) {
      const network stations = machine_repairman(servers, 1s, ratio * 1s);
      for (const std::size_t cycles : {1, 4}) {
        const std::size_t threads = settle(stations, {.max_limit = 2000}, cycles).threads;
        const double busy = solve(stations, threads).utilization;
        EXPECT_GE(busy, 0.90) << servers << ' ' << ratio;
        // Among a few threads, the next size down may not keep enough.
        EXPECT_TRUE(busy <= 0.97 || solve(stations, threads - 1).utilization < tuning().keep)
            << servers << ' ' << ratio << ": " << busy;
      }
    }
  }
}

TEST(Settle, ReachesThePapersFiguresOnEqualStations) {
  const auto busy = [](const network& stations) {
    return solve(stations, settle(stations).threads).utilization;
  };
  EXPECT_GE(busy(event_escalation(8, 1s, 1s)), 0.88);
  EXPECT_GE(busy(event_enrichment(8, 1s, 1s)), 0.85);
}

}  // namespace
}  // namespace flyball::test

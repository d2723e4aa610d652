#include <sys/wait.h>

#include "helpers.hpp"
#include "resilience/latencies.hpp"
#include "resilience/replicas/table_file.hpp"
#include "support/files.hpp"

namespace flyball::test {
namespace {

using detail::replica_table;

// Requests to three replicas in virtual time, one every 10 ms, with hedges from the default budget.
struct replica_rig {
  struct service {
    latency_law law = lognormal_law(0.01, 0.25);
    bool broken = false;
  };

  void run(int requests) {
    asked = {};
    hedges = 0;
    for (int i = 0; i < requests; ++i, now += 10ms) {
      for (const std::size_t due : table.begin_probes(now)) {
        table.probed(due, services.at(due).broken ? std::nullopt : std::optional(draw(due)), now);
      }
      budget.earn();
      request();
    }
  }

  void request() {
    for (std::vector<detail::replica_visit> visits;;) {
      const std::size_t chosen = table.best(visits, now).value();
      table.sent(chosen);
      ++asked.at(chosen);
      visits.push_back({.replica = chosen, .failed = services.at(chosen).broken});
      if (visits.back().failed) {
        table.failed(chosen, now);
        continue;
      }
      const seconds took = draw(chosen);
      if (took > table.timeout(chosen)) {
        table.overran(chosen, now);
        hedges += budget.try_spend(now) ? 1 : 0;
      }
      table.answered(chosen, took, now);
      return;
    }
  }

  seconds draw(std::size_t replica) { return seconds(services.at(replica).law.draw(random)); }

  replica_table table{{"a", "b", "c"}, {}};
  std::array<service, 3> services{};
  retry_budget budget;
  std::mt19937_64 random{1};
  moment now{0};
  std::array<int, 3> asked{};
  int hedges = 0;
};

TEST(ReplicaTable, WeighsTheErrorOfItsPrediction) {
  replica_table table({"a"}, {.weight = 0.5});
  for (const double log : {0.0, 1.0, 1.5}) table.answered(0, seconds(std::exp(log)), {});
  EXPECT_NEAR(table.estimates().at("a").log_mean, 1, 1e-12);
  EXPECT_NEAR(table.estimates().at("a").log_variance, 0.75, 1e-12);
}

TEST(ReplicaTable, TheTimeoutIsATruePercentileEvenIfLateAnswersAreLost) {
  for (const double sigma : {0.1, 1.0}) {
    for (const double percentile : {95.0, 99.0}) {
      replica_table table({"a"}, {.timeout_percentile = percentile});
      double cut = 0;
      for (const timed_attempt& one : lognormal_law(1, sigma).sample(20'000, 1)) {
        const seconds timeout = table.timeout(0);
        cut += one.duration > timeout ? 1 : 0;
        one.duration > timeout ? table.abandoned(0, timeout, {})
                               : table.answered(0, one.duration, {});
      }
      EXPECT_NEAR(cut / 200, 100 - percentile, 0.4 * (100 - percentile)) << sigma;
    }
  }
}

TEST(ReplicaTable, PrefersTheFastAndTheSteady) {
  replica_rig rig;
  rig.services[0].law = lognormal_law(0.03, 0.1);
  rig.services[1].law = lognormal_law(0.01, 1);
  rig.services[2].law = lognormal_law(0.01, 0.1);
  rig.run(10'000);
  EXPECT_GT(rig.asked[2], 9500);
}

TEST(ReplicaTable, NoticesThatAnUnusedReplicaHasBecomeFast) {
  replica_rig rig;
  rig.services[0].law = lognormal_law(0.1, 0.25);
  rig.run(500);
  rig.services[0].law = lognormal_law(0.001, 0.25);
  rig.run(1000);
  rig.run(500);
  EXPECT_EQ(rig.asked[0], 500);
}

TEST(ReplicaTable, ACheapProbeWinsASlowReplicaOnlyOneRequest) {
  replica_table table({"slow", "fast"}, {});
  table.answered(1, 10ms, {});
  table.probed(0, 1ms, {});
  EXPECT_EQ(table.best({}, {}), 0);
  table.sent(0);
  EXPECT_EQ(table.best({}, {}), 1);
  table.answered(0, 100ms, {});
  EXPECT_EQ(table.best({}, {}), 1);
}

TEST(ReplicaTable, R1RelearnsWhenAllSlowDown) {
  replica_rig rig;
  rig.run(500);
  for (auto& one : rig.services) one.law = lognormal_law(0.1, 0.25);
  rig.run(100);
  EXPECT_LE(rig.hedges, 20);
  rig.run(1000);
  EXPECT_LE(rig.hedges, 20);
  const seconds timeout = rig.table.timeout(rig.table.best({}, rig.now).value());
  EXPECT_TRUE(timeout > 120ms && timeout < 400ms) << timeout.count();
}

TEST(ReplicaTable, R2AReplicaThatFailsFastDoesNotLookFast) {
  replica_rig rig;
  rig.services[1].law = lognormal_law(0.005, 0.25);
  rig.run(500);
  rig.services[1].broken = true;
  rig.run(1000);
  EXPECT_LE(rig.asked[1], 3);
  rig.services[1].broken = false;
  rig.run(1000);
  rig.run(500);
  EXPECT_GT(rig.asked[1], 450);
}

TEST(ReplicaTable, ProbesAtDoublingCappedIntervals) {
  replica_table table({"a"}, {.max_probe_interval = 5s});
  moment now{0};
  table.failed(0, now);
  for (const moment wait : {1s, 2s, 4s, 5s, 5s}) {
    EXPECT_EQ(table.next_probe(), now += wait);
    EXPECT_EQ(table.begin_probes(now).size(), 1);
    EXPECT_FALSE(table.next_probe());
    table.probed(0, std::nullopt, now);
  }
  table.answered(0, 1ms, now);
  table.failed(0, now);
  EXPECT_EQ(table.next_probe(), now + 1s);
}

TEST(ReplicaTable, NamesBadInput) {
  EXPECT_TRUE(contains(error_of([] { replica_table({}, {}); }), "at least one"));
  EXPECT_TRUE(contains(error_of([] { replica_table({"a", "a"}, {}); }), "a is named twice"));
  EXPECT_TRUE(contains(error_of([] { replica_table({"a"}, {.weight = 1}); }), "weight"));
}

class LatencyFile : public scratch {
 protected:
  static std::string fixture() {
    return detail::read_text_file(FLYBALL_FIXTURES "/latencies-v1.csv", 1000);
  }
  detail::latency_estimates share(const detail::latency_estimates& ours = {}) {
    return share_latencies(folder() / "table", ours, 100s, 1797465600s);
  }
};

TEST_F(LatencyFile, ReadsAndWritesVersion1) {
  write("table", fixture());
  const detail::latency_estimate read = share().at("us, east");
  EXPECT_NEAR(std::exp(read.log_mean), 0.1, 1e-9);
  EXPECT_EQ(read.requests, 35);
  EXPECT_EQ(read.sampled_at, 95s);
  EXPECT_EQ(detail::read_text_file(folder() / "table", 1000), fixture());
}

TEST_F(LatencyFile, TheNewerEstimateWins) {
  write("table", fixture());
  const detail::latency_estimate ours{.requests = 1, .sampled_at = 98s};
  EXPECT_FALSE(share({{"eu", ours}, {"us, east", ours}}).contains("us, east"));
  EXPECT_EQ(share().at("eu").requests, 120);
  EXPECT_EQ(share().at("us, east").requests, 1);
}

TEST_F(LatencyFile, LeavesAloneWhatItCannotRead) {
  for (const auto& [text, fault] : std::map<std::string, std::string>{
           {"flyball-latencies 12\n", "version 12"},
           {"a,b\n1,2\n", "not a latency table"},
           {fixture() + "x,1,-1,1,1797465600000\n", "line 5, column log_variance"}}) {
    write("table", text);
    EXPECT_TRUE(contains(error_of([&] { share({{"eu", {}}}); }), fault));
    EXPECT_EQ(detail::read_text_file(folder() / "table", 1000), text);
  }
}

TEST_F(LatencyFile, ProcessesLoseNoneOfEachOthersEntries) {
  constexpr int processes = 3;
  constexpr int each = 5;
  std::vector<pid_t> children;
  for (int child = 0; child < processes; ++child) {
    children.push_back(fork());
    if (children.back() != 0) continue;
    for (int i = 0; i < each; ++i) {
      // On a slow disk, the wait for the lock may run out.
      while (!error_of([&] { share({{std::to_string(child * each + i), {}}}); }).empty()) {
      }
    }
    _exit(0);
  }
  for (const pid_t child : children) waitpid(child, nullptr, 0);
  EXPECT_EQ(share().size(), processes * each);
}

}  // namespace
}  // namespace flyball::test

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>
#include <set>

#include <flyball/probe_plan.hpp>

#include "helpers.hpp"
#include "resilience/liveness/failure_detector.hpp"

namespace flyball::test {
namespace {

// The paper's example: 20 nodes that live an hour and 20 that live 225, and probes of one ping.
probe_plan paper_plan(probe_options options, seconds recovery_time = 0s) {
  std::vector<node_profile> nodes(20, {1h, recovery_time});
  nodes.resize(40, {225h, recovery_time});
  options.ping_size = 100;
  return plan_probes(nodes, options);
}

probe_options instant_pings(decltype(probe_options::goal) goal, std::optional<seconds> bound = {}) {
  return {.goal = goal, .worst_case = bound, .ping_timeout = 0s, .loss_rate = 0};
}

void expect_plan(const probe_plan& plan, double shorter, double longer, double latency,
                 double bandwidth) {
  EXPECT_NEAR(plan.periods.front().count(), shorter, 1e-6);
  EXPECT_NEAR(plan.periods.back().count(), longer, 1e-6);
  EXPECT_NEAR(plan.mean_latency.count(), latency, 1e-6);
  EXPECT_NEAR(plan.bytes_per_second, bandwidth, 1e-3);
}

TEST(ProbePlan, GivesThePapersExamples) {
  expect_plan(paper_plan(instant_pings(fixed_period{4s})), 4, 4, 2, 1000);
  expect_plan(paper_plan(instant_pings(bandwidth_budget{1000})), 2.133333, 32, 1.132743, 1000);
  expect_plan(paper_plan(instant_pings(latency_target{2s})), 3.766667, 56.5, 2, 566.372);
}

TEST(ProbePlan, KeepsTheWorstCaseBound) {
  expect_plan(paper_plan(instant_pings(bandwidth_budget{1000}, 10s)), 2.5, 10, 1.266593, 1000);
  expect_plan(paper_plan(instant_pings(latency_target{2s}, 10s)), 3.973333, 10, 2, 703.356);
  const probe_plan timed = paper_plan({.goal = bandwidth_budget{800}, .worst_case = 10s});
  EXPECT_NEAR(timed.periods.back().count(), 7, 1e-9);
  EXPECT_NEAR(timed.worst_latency.count(), 10, 1e-9);
}

TEST(ProbePlan, CountsExpectedPingsForEachNode) {
  probe_options lossy{.goal = bandwidth_budget{1000},
                      .ping_timeout = 0s,
                      .loss_rate = 0.05,
                      .false_alarm_rate = 0.001};
  const probe_plan plan = paper_plan(lossy, 1h);
  EXPECT_NEAR(plan.expected_pings.front(), 2.02625, 1e-6);
  EXPECT_NEAR(plan.expected_pings.back(), 1.061117, 1e-6);
  EXPECT_NEAR(plan.periods.front().count(), 4.248009, 1e-6);
  EXPECT_NEAR(plan.periods.back().count(), 46.111778, 1e-6);
  EXPECT_NEAR(plan.bytes_per_second, 1000, 1e-9);
  lossy.set = node_set::dynamic;
  const probe_plan dynamic = paper_plan(lossy, 1h);
  EXPECT_NEAR(dynamic.expected_pings.front(), 1.0525, 1e-12);

  // Eq. 8 as printed sums q over the nodes and underspends; the mean q overspends.
  const double sum = std::reduce(plan.expected_pings.begin(), plan.expected_pings.end());
  EXPECT_NEAR(sum, 61.747, 1e-3);
  EXPECT_NEAR(sum / 40, 1.543684, 1e-6);
  const auto spent_with = [&](double q) {
    return 2000 * 1.0525 / q *
           (plan.expected_pings.front() / dynamic.periods.front().count() +
            plan.expected_pings.back() / dynamic.periods.back().count());
  };
  EXPECT_NEAR(spent_with(sum), 31.8, 0.05);
  EXPECT_NEAR(spent_with(sum / 40), 1273.5, 0.05);
}

TEST(ProbePlan, RoundsTheProbeLengthUpWithATolerance) {
  const auto length = [](double loss, double false_alarms) {
    return plan_probes({}, {.loss_rate = loss, .false_alarm_rate = false_alarms}).pings_per_probe;
  };
  EXPECT_EQ(length(0.05, 0.001), 3);
  EXPECT_EQ(length(0.1, 1e-5), 5);
  EXPECT_EQ(length(0.2, 0.008), 3);
  EXPECT_EQ(length(0, 0.001), 1);
  EXPECT_EQ(length(0.5, 1), 1);
  EXPECT_THROW(length(1, 0.001), std::invalid_argument);
  EXPECT_THROW(length(0.05, 0), std::invalid_argument);
}

TEST(ProbePlan, SaysWhatIsPossible) {
  const auto refusal = [](const probe_options& options) {
    return error_of<std::invalid_argument>([&] { return paper_plan(options); });
  };
  EXPECT_TRUE(contains(refusal({.goal = latency_target{3s}}), "the least is 4.5 s"));
  EXPECT_EQ(refusal({.goal = latency_target{4.5s}}), "");
  EXPECT_TRUE(contains(refusal({.worst_case = 5s}), "the least is 6 s"));
  EXPECT_TRUE(contains(refusal({.goal = fixed_period{9s}, .worst_case = 10s}), "at most 7 s"));
  const std::string poor = refusal(instant_pings(bandwidth_budget{100}, 10s));
  EXPECT_TRUE(contains(poor, "needs 400 bytes/s"));
  EXPECT_TRUE(contains(poor, "allows a worst_case of 40 s"));
  EXPECT_EQ(refusal(instant_pings(bandwidth_budget{400}, 10s)), "");
  EXPECT_TRUE(contains(refusal({.goal = bandwidth_budget{NAN}}), "budget"));
  EXPECT_THROW(static_cast<void>(plan_probes(std::vector<node_profile>{{0s}})),
               std::invalid_argument);
}

TEST(ProbePlan, RandomPlansKeepTheirGoalAndAreOptimal) {
  std::mt19937 random(1);  // NOLINT(cert-msc*)
  const auto spread = [&](double low, double high) {
    return low * std::pow(high / low, std::uniform_real_distribution<>()(random));
  };
  for (int round = 0; round < 2000; ++round) {
    std::vector<node_profile> nodes(1 + random() % 30);
    for (node_profile& node : nodes) node = {seconds(spread(1, 1e8)), seconds(spread(1, 1e5))};
    const double cap = spread(3, 3000);
    const double budget = 3 * nodes.size() / cap * spread(1, 100);
    const seconds target(spread(4.5, 300));
    probe_options options{.goal = bandwidth_budget{budget}, .worst_case = seconds(cap + 3)};
    options.ping_size = 1;
    const bool on_budget = round % 2 == 0;
    if (!on_budget) options.goal = latency_target{target};
    const probe_plan plan = plan_probes(nodes, options);

    // Optimal: the goal is used up, and one scale, cut off at the bounds, gives all the periods.
    double scale_at_least = 0;
    double scale_at_most = INFINITY;
    for (std::size_t i = 0; i < nodes.size(); ++i) {
      const double period = plan.periods[i].count();
      ASSERT_TRUE(period > 3 - 1e-9 && period < cap + 1e-9) << round;
      const double scale = period / std::sqrt(plan.expected_pings[i] * nodes[i].lifetime.count());
      if (period > 3 + 1e-9) scale_at_least = std::max(scale_at_least, scale);
      if (period < cap - 1e-9) scale_at_most = std::min(scale_at_most, scale);
    }
    ASSERT_LE(scale_at_least, scale_at_most * (1 + 1e-6)) << round;
    const double used = on_budget ? plan.bytes_per_second / budget : plan.mean_latency / target;
    const bool all_pinned = on_budget ? scale_at_least == 0 : std::isinf(scale_at_most);
    ASSERT_LE(used, 1 + 1e-9) << round;
    ASSERT_TRUE(all_pinned || used > 1 - 1e-6) << round;
  }
}

// Node 0 has these sessions, and then is up for `age`. Returns its lifetime in hours.
double hours_expected(lifetime_estimator kind, const std::vector<int>& sessions, int age = 0) {
  const auto history = detail::make_history(kind);
  seconds now = 0s;
  history->reset(0, now);
  for (const int hours : sessions) {
    history->observe(0, true, now);
    history->observe(0, false, now += hours * 1h);
  }
  history->observe(0, true, now += 5h);
  return history->lifetime(0, now + age * 1h) / 1h;
}

TEST(Lifetimes, ThePapersEstimators) {
  using enum lifetime_estimator;
  EXPECT_DOUBLE_EQ(hours_expected(moving_average, {100, 1, 2, 6}), 3);
  EXPECT_DOUBLE_EQ(hours_expected(exponential_average, {4, 8, 3}), 0.25 * 7 + 0.75 * 3);
  EXPECT_DOUBLE_EQ(hours_expected(hybrid, {1, 100, 3, 200}, 1), 2);
  EXPECT_DOUBLE_EQ(hours_expected(hybrid, {1, 100, 3, 200}, 8), 4);
  EXPECT_DOUBLE_EQ(hours_expected(hybrid, {1, 100, 3, 200}, 30), 150);
  EXPECT_DOUBLE_EQ(hours_expected(hybrid, {1, 100, 3, 200}, 300), 200);
}

TEST(Lifetimes, DecayedRatesFollowTheTroubleAndStartAtTheMean) {
  const auto history = detail::make_history(lifetime_estimator::decayed_rate);
  seconds now = 0s;
  const auto join = [&](std::size_t node) {
    history->reset(node, now);
    history->observe(node, true, now);
  };
  const auto flap = [&](std::size_t node) {
    for (int i = 0; i < 100; ++i) {
      history->observe(node, false, now += 3h);
      history->observe(node, true, now += 1min);
    }
  };
  for (std::size_t node = 0; node < 10; ++node) join(node);
  flap(0);
  join(10);
  EXPECT_LT(20 * history->lifetime(0, now), history->lifetime(1, now));
  EXPECT_NEAR(history->lifetime(10, now) / 1h, 30, 1);
  flap(1);
  EXPECT_LT(2 * history->lifetime(1, now), history->lifetime(0, now));
}

// A detector in virtual time. Nodes answer at once unless `answers` says no.
class probed_fleet {
 public:
  probed_fleet(const probe_options& probing, int nodes) : detector({.probing = probing}) {
    for (int i = 0; i < nodes; ++i) detector.add(std::to_string(i), now);
  }

  void run_for(seconds time) {
    const moment end = now + std::chrono::round<moment>(time);
    while (detector.next_wake().value_or(moment::max()) <= end) {
      now = std::max(now, *detector.next_wake());
      detector.advance(now);
      while (const auto ping = sending ? detector.take_ping(now) : std::nullopt) {
        pings.emplace_back(now, *ping);
        if (!dead.contains(ping->node) && answers()) {
          detector.answer(ping->node, ping->sequence, now);
        }
      }
      while (const auto report = detector.take_report()) reports.emplace_back(now, *report);
    }
    now = end;
  }
  seconds time_to_report() {
    const moment start = now;
    for (const std::size_t before = reports.size(); reports.size() == before;) run_for(100ms);
    return reports.back().first - start;
  }
  detail::ping next_ping() {
    for (const std::size_t before = pings.size(); pings.size() == before;) run_for(10ms);
    return pings.back().second;
  }

  moment now = 1000h;
  detail::failure_detector detector;
  std::set<std::string> dead;
  std::function<bool()> answers = [] { return true; };
  bool sending = true;
  std::vector<std::pair<moment, detail::ping>> pings;
  std::vector<std::pair<moment, detail::liveness_report>> reports;
};

TEST(FailureDetector, ReportsAfterExactlyThreeLostPingsAndThenTheRecovery) {
  probed_fleet fleet({.goal = fixed_period{10s}}, 1);
  fleet.next_ping();
  fleet.dead = {"0"};
  EXPECT_NEAR(fleet.time_to_report().count(), 13, 0.02);
  EXPECT_EQ(fleet.pings.size(), 4);
  EXPECT_EQ(fleet.detector.stats().down, 1);
  fleet.run_for(1min);
  fleet.dead = {};
  EXPECT_LE(fleet.time_to_report(), 10s);
  ASSERT_EQ(fleet.reports.size(), 2);
  EXPECT_TRUE(!fleet.reports[0].second.up && fleet.reports[1].second.up);
}

TEST(FailureDetector, IgnoresStaleRepeatedAndUnknownAnswers) {
  probed_fleet fleet({.goal = fixed_period{10s}}, 1);
  fleet.dead = {"0"};
  const auto answer = [&](std::uint64_t sequence) {
    fleet.detector.answer("0", sequence, fleet.now);
  };
  const std::uint64_t first = fleet.next_ping().sequence;
  fleet.next_ping();
  answer(first);  // slow, but within its probe
  answer(first);
  fleet.run_for(5s);
  EXPECT_EQ(fleet.pings.size(), 2);
  const std::uint64_t later = fleet.next_ping().sequence;
  answer(first);
  answer(later + 100);
  fleet.detector.answer("stranger", later, fleet.now);
  EXPECT_LE(fleet.time_to_report(), 3.01s);
  answer(later);
  fleet.detector.remove("0", fleet.now);
  fleet.detector.add("0", fleet.now);
  fleet.next_ping();
  answer(later);
  EXPECT_LE(fleet.time_to_report(), 3.01s);
  EXPECT_EQ(fleet.reports.size(), 2);
}

TEST(FailureDetector, TrafficReplacesProbes) {
  probed_fleet fleet({.goal = fixed_period{10s}}, 1);
  fleet.dead = {"0"};
  fleet.time_to_report();
  fleet.pings.clear();
  for (int i = 0; i < 100; ++i) {
    fleet.detector.alive("0", fleet.now);
    fleet.run_for(9s);
  }
  EXPECT_TRUE(fleet.pings.empty());
  EXPECT_TRUE(fleet.reports.back().second.up);
  EXPECT_NEAR(fleet.time_to_report().count(), 4, 0.02);
}

TEST(FailureDetector, SpreadsItsProbesAlsoAfterAPause) {
  probed_fleet fleet({.goal = fixed_period{10s}}, 1000);
  for (int round = 0; round < 2; ++round) {
    fleet.run_for(300ms);
    for (int second = 0; second < 20; ++second) {
      fleet.pings.clear();
      fleet.run_for(1s);
      EXPECT_NEAR(fleet.pings.size(), 100, 5);
    }
    fleet.now += 1h;
    fleet.pings.clear();
    fleet.run_for(0s);
    EXPECT_LE(fleet.pings.size(), 30);
  }
}

TEST(FailureDetector, APauseKillsNobodyButSteadyLatenessHidesNobody) {
  for (const moment pause : {moment(600ms), moment(990ms), moment(1s), moment(20s)}) {
    probed_fleet fleet({.goal = fixed_period{10s}, .loss_rate = 0}, 1);
    fleet.dead = {"0"};
    const detail::ping sent = fleet.next_ping();
    fleet.now += pause;
    fleet.run_for(900ms);  // the timer gets going before whatever reads the answer
    fleet.detector.answer("0", sent.sequence, fleet.now);
    EXPECT_TRUE(fleet.reports.empty());
    for (int i = 0; i < 100; ++i) {
      fleet.now += pause;
      fleet.run_for(0s);
    }
    EXPECT_EQ(fleet.reports.size(), 1);
  }
}

TEST(FailureDetector, APingThatWasNotSentIsNotLost) {
  probed_fleet fleet({.goal = fixed_period{10s}, .loss_rate = 0}, 1);
  fleet.dead = {"0"};
  for (int i = 0; i < 5; ++i) {
    const detail::ping unsent = fleet.next_ping();
    fleet.detector.withdraw(unsent, fleet.now);
  }
  fleet.sending = false;
  fleet.run_for(1h);
  EXPECT_TRUE(fleet.reports.empty());
}

TEST(FailureDetector, ADynamicSetDropsTheFailedAndRemembersThem) {
  probed_fleet fleet({.set = node_set::dynamic}, 10);
  for (int i = 0; i < 10; ++i) {
    fleet.run_for(10min);
    fleet.dead = {"0"};
    fleet.time_to_report();
    EXPECT_FALSE(fleet.detector.status("0"));
    EXPECT_EQ(fleet.detector.stats().nodes, 9);
    fleet.dead = {};
    EXPECT_TRUE(fleet.detector.add("0", fleet.now));
  }
  fleet.run_for(6min);
  EXPECT_LT(2 * fleet.detector.status("0")->period, fleet.detector.status("1")->period);
}

TEST(FailureDetector, RefusesANodeThatTheBudgetCannotCover) {
  probed_fleet fleet({.goal = bandwidth_budget{64}, .worst_case = 11s, .loss_rate = 0}, 10);
  EXPECT_TRUE(contains(error_of([&] { fleet.detector.add("more", fleet.now); }), "of 12 s"));
  EXPECT_EQ(fleet.detector.stats().nodes, 10);
}

TEST(FailureDetector, FalseAlarmsComeAtTheRateOfTheFormula) {
  probed_fleet fleet({.goal = fixed_period{2.133s},
                      .ping_timeout = 500ms,
                      .loss_rate = 0.05,
                      .false_alarm_rate = 0.001},
                     100);
  std::mt19937 random(1);  // NOLINT(cert-msc*)
  fleet.answers = [&] { return random() % 20 != 0; };
  fleet.run_for(3h);
  // Each is two reports. 5.06 a day for each node makes 63.
  EXPECT_NEAR(fleet.reports.size() / 2.0, 5.06 * 100 / 8, 24);
}

TEST(FailureDetector, NeverExceedsItsBudgetWhateverHappens) {
  for (unsigned seed = 0; seed < 30; ++seed) {
    std::mt19937 random(seed);
    const int nodes = 1 + random() % 20;
    const double budget = nodes * (1 + random() % 20) / 100.0;
    probed_fleet fleet({.goal = bandwidth_budget{budget}, .ping_size = 1}, nodes);
    const unsigned loss = random() % 60;
    fleet.answers = [&] { return random() % 100 >= loss; };
    int joined = nodes;
    for (int i = 0; i < 100; ++i) {
      const std::string node = std::to_string(random() % nodes);
      if (fleet.dead.erase(node) == 0) fleet.dead.insert(node);
      if (i % 10 == 0 && !fleet.detector.remove(node, fleet.now)) {
        joined += fleet.detector.add(node, fleet.now) ? 1 : 0;
      }
      fleet.run_for(seconds(random() % 200));
      ASSERT_LE(fleet.detector.stats().bytes_per_second, budget * (1 + 1e-9));
    }
    // In any span of time: the budget, and the one probe that each node may have in hand.
    double excess = 0;
    for (std::size_t i = 1; i < fleet.pings.size(); ++i) {
      const seconds gap = fleet.pings[i].first - fleet.pings[i - 1].first;
      excess = std::max(0.0, excess + 1 - budget * gap.count());
      ASSERT_LE(excess, 3 * joined) << seed;
    }
  }
}

TEST(FailureDetector, ReportsEveryChangeWithinTheWorstCaseAndTheBudget) {
  for (unsigned seed = 0; seed < 10; ++seed) {
    std::mt19937 random(seed);
    probe_options probing{.goal = bandwidth_budget{1}, .worst_case = 30s, .ping_size = 1};
    if (seed % 2 == 0) probing.goal = latency_target{12s};
    probed_fleet fleet(probing, 20);
    for (int i = 0; i < 60; ++i) {
      const std::string node = std::to_string(std::min(random() % 20, random() % 20));
      if (fleet.dead.erase(node) == 0) fleet.dead.insert(node);
      ASSERT_LE(fleet.time_to_report(), 30.01s) << seed;
      ASSERT_EQ(fleet.reports.back().second.node, node);
      fleet.run_for(seconds(random() % 100));
    }
    // Half the nodes are down, and three pings to each within the bound would overspend.
    if (seed % 2 == 1) {
      EXPECT_LE(fleet.pings.size(), seconds(fleet.now - 1000h).count() + 3 * 20);
    }
  }
}

TEST(FailureDetector, LearnsToBeatAFixedPeriodOnTheSameBudget) {
  const auto mean_latency = [](const probe_options& probing) {
    std::mt19937 random(1);  // NOLINT(cert-msc*)
    probed_fleet fleet(probing, 30);
    seconds sum = 0s;
    for (int i = 0; i < 300; ++i) {
      fleet.run_for(seconds(std::exponential_distribution<>(1.0 / 600)(random)));
      fleet.dead = {std::to_string(i % 20 == 0 ? random() % 30 : random() % 3)};
      sum += fleet.time_to_report();
      fleet.dead = {};
      fleet.time_to_report();
    }
    return sum / 300;
  };
  EXPECT_LT(mean_latency({.goal = bandwidth_budget{0.5}, .ping_size = 1}),
            0.6 * mean_latency({.goal = fixed_period{60s}}));
}

}  // namespace
}  // namespace flyball::test

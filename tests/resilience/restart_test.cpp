#include <algorithm>

#include "helpers.hpp"
#include "resilience/latencies.hpp"
#include "resilience/restart/advice.hpp"
#include "resilience/restart/hazard.hpp"
#include "resilience/restart/policy.hpp"
#include "support/csv.hpp"

namespace flyball::test {
namespace {

using detail::life_table;

std::vector<timed_attempt> completed_at(const std::vector<double>& times) {
  std::vector<timed_attempt> attempts;
  attempts.reserve(times.size());
  for (const double time : times) attempts.push_back({.duration = seconds(time)});
  return attempts;
}

// Calls `check` with a function from a column's name to its number, for each row.
template <class F>
void for_each_reference_row(const char* file, const F& check) {
  const auto table = detail::read_csv(reference_data() / file, 1'000'000);
  for (const auto& row : table.rows) {
    check([&](const char* column) { return table.number(row, table.find(column).value()); });
  }
}

TEST(Hazard, MatchesTheReferenceValues) {
  if (!exists(reference_data())) GTEST_SKIP();
  std::vector<timed_attempt> attempts;
  for_each_reference_row("nelson_aalen_input.csv", [&](const auto& at) {
    attempts.push_back({seconds(at("time")), at("censored") == 1});
  });
  const life_table table(attempts);
  for_each_reference_row("nelson_aalen_expected.csv", [&](const auto& at) {
    const detail::life_step step = table.at(at("time"));
    EXPECT_EQ(step.at_risk, at("at_risk"));
    EXPECT_EQ(step.events, at("events"));
    EXPECT_NEAR(step.cumulative_hazard, at("cum_hazard"), 1e-13);
    EXPECT_NEAR(std::sqrt(step.hazard_variance), at("std_error"), 1e-13);
  });
  for_each_reference_row("nelson_aalen_smoothed.csv", [&](const auto& at) {
    const detail::hazard_point point = smoothed_hazard(table, at("bandwidth"), at("time"));
    EXPECT_NEAR(point.hazard, at("hazard"), 1e-14);
    EXPECT_NEAR(point.error, at("std_error"), 1e-14);
  });
  EXPECT_NEAR(table.at(662).cumulative_hazard, 1.015209, 1e-6);
  EXPECT_NEAR(smoothed_hazard(table, 100, 600).hazard, 0.00132375, 1e-8);
}

TEST(Hazard, WorksOutSmallCases) {
  const life_table five(completed_at({1, 2, 3, 4, 5}));
  EXPECT_DOUBLE_EQ(smoothed_hazard(five, 1, 1).hazard, 0.15);
  EXPECT_DOUBLE_EQ(five.at(1).cumulative_hazard, 0.2);
  EXPECT_EQ(five.at(0.99).cumulative_hazard, 0);
  // The boundary kernel gives -0.454737 here, from one jump, so the error has that size.
  const detail::hazard_point edge = smoothed_hazard(life_table(completed_at({0.8, 5})), 1, 0);
  EXPECT_EQ(edge.hazard, 0);
  EXPECT_NEAR(edge.error, 0.454737, 1e-6);
  // An attempt that was cut early leaves those at risk.
  const life_table cut(std::vector<timed_attempt>{{1s, true}, {2s, false}, {3s, false}});
  EXPECT_DOUBLE_EQ(cut.at(2).cumulative_hazard, 0.5);
}

TEST(Hazard, ExtrapolatesInAnyUnit) {
  EXPECT_DOUBLE_EQ(detail::extrapolate_rule({.time = 2, .hazard = 1}, 1.5, -0.2).value(), 3);
  EXPECT_DOUBLE_EQ(detail::extrapolate_rule({.time = 2e3, .hazard = 1e-3}, 1.5, -2e-7).value(),
                   3e3);
  EXPECT_FALSE(detail::extrapolate_rule({.time = 2, .hazard = 1}, 1.5, 0));
}

TEST(Hazard, TheBandCoversTheTruthAndTheRuleFindsItsOptimum) {
  const latency_law law = lognormal_law(1, 1);
  const detail::hazard_curve curve = fit_hazard(life_table(law.sample(5000, 1)));
  int covered = 0;
  int looked = 0;
  for (const detail::hazard_point& point : curve.points) {
    if (point.time < 0.5 || point.time > 5) continue;
    const double truth =
        std::log(law.survival(point.time) / law.survival(point.time + 1e-6)) / 1e-6;
    ++looked;
    covered += point.low < truth && truth < point.high ? 1 : 0;
  }
  EXPECT_GT(covered, 0.8 * looked);
  const double rule = curve.rule_time.value();
  EXPECT_GT(-std::log(law.survival(rule)) / rule, 0.98 * 0.7141921677);
}

TEST(Hazard, TheRulePassesOverAHarmfulFirstCrossing) {
  const auto curve = fit_hazard(life_table(named_laws().at("bimodal_rare_fast").sample(2000, 1)));
  EXPECT_GT(curve.rule_time.value_or(20), 5);
}

TEST(RestartAdvice, SaysNoWithoutEvidence) {
  EXPECT_FALSE(advise_restart({}).restart_after);
  EXPECT_FALSE(advise_restart(completed_at({1, 2, 3, 4, 5})).restart_after);
  EXPECT_FALSE(advise_restart(completed_at(std::vector(100, 3.0))).restart_after);
  EXPECT_FALSE(advise_restart(std::vector<timed_attempt>(100, {1s, true})).restart_after);
  std::vector<timed_attempt> attempts = lognormal_law(1, 0.2).sample(150, 1);
  attempts.push_back({.duration = 100s});
  EXPECT_FALSE(advise_restart(attempts).restart_after);
  attempts.push_back({.duration = 90s});
  EXPECT_GT(advise_restart(attempts).restart_after.value(), 1.5s);
}

TEST(RestartAdvice, IsNotFooledByRoundingZerosOrCensoring) {
  int advised = 0;
  for (unsigned seed = 0; seed < 20; ++seed) {
    std::vector<timed_attempt> coarse = weibull_law(1).sample(1000, seed);
    for (timed_attempt& one : coarse) one.duration = seconds(std::round(2 * one.duration.count()));
    std::vector<timed_attempt> zeros = weibull_law(2).sample(1000, seed);
    zeros.resize(1100);
    const auto cut_short = named_laws().at("bimodal_rare_fast").sample(1000, seed, 2);
    for (const auto& attempts : {coarse, zeros, cut_short}) {
      advised += advise_restart(attempts).restart_after ? 1 : 0;
    }
  }
  EXPECT_LE(advised, 1);
}

TEST(RestartAdvice, ACostOrASmallBudgetLengthensTheTimeout) {
  const auto attempts = lognormal_law(1, 2).sample(2000, 1);
  const seconds free = advise_restart(attempts).restart_after.value();
  EXPECT_GT(advise_restart(attempts, {.cost = 1s}).restart_after.value(), 5 * free);
  EXPECT_FALSE(advise_restart(attempts, {.cost = 1000s}).restart_after);
  EXPECT_LT(advise_restart(attempts, {.max_extra_attempts = 0.1}).share_cut, 0.1);
}

TEST(RestartAdvice, PredictsWhatAReplayGives) {
  const latency_law law = named_laws().at("bimodal_slow10");
  const restart_advice advice = advise_restart(law.sample(20'000, 1), {.cost = 500ms});
  std::vector<double> results{0};
  for (const timed_attempt& one : law.sample(50'000, 2, advice.restart_after.value().count())) {
    results.back() += one.duration.count() + (one.censored ? 0.5 : 0);
    if (!one.censored) results.push_back(0);
  }
  const life_table replay(completed_at(results));
  EXPECT_NEAR(advice.as_advised.mean.count(), replay.steps().back().area, 0.03);
  EXPECT_NEAR(advice.as_advised.p99.count(), replay.time_when_left(0.01), 0.5);
}

TEST(RestartAdvice, ScalesWithTheUnitAndPromisesOnlyGains) {
  unsigned seed = 0;
  for (const auto& [name, law] : named_laws()) {
    for (const std::size_t count : {15, 60, 400}) {
      std::vector<timed_attempt> attempts = law.sample(count, ++seed, 50);
      const restart_advice advice = advise_restart(attempts);
      EXPECT_LE(advice.as_advised.mean, advice.without_restart.mean) << name;
      for (timed_attempt& one : attempts) one.duration *= 1024;
      EXPECT_NEAR(advise_restart(attempts).restart_after.value_or(0s).count() / 1024,
                  advice.restart_after.value_or(0s).count(), 1e-6)
          << name;
    }
  }
}

TEST(RestartAdvice, WarnsOfSlowSpells) {
  std::vector<timed_attempt> attempts = named_laws().at("bimodal_slow10").sample(1000, 1);
  const restart_advice mixed = advise_restart(attempts);
  EXPECT_FALSE(mixed.slow_spells);
  std::ranges::sort(std::span(attempts).first(500), {}, &timed_attempt::duration);
  EXPECT_TRUE(advise_restart(attempts).slow_spells);
  EXPECT_EQ(advise_restart(attempts).restart_after, mixed.restart_after);
}

TEST(RestartAdvice, NamesBadInput) {
  EXPECT_TRUE(contains(error_of([] { return advise_restart(completed_at({-1})); }), "negative"));
  EXPECT_TRUE(contains(error_of([] { return advise_restart({}, {.cost = -1s}); }), "cost"));
}

// Calls one after another in virtual time, with the default budget.
struct restart_rig {
  struct tally {
    double mean = 0;
    double extra = 0;
  };

  tally run(const latency_law& law, int calls) {
    tally sum;
    for (int call = 0; call < calls; ++call) {
      budget.earn();
      for (bool cut = true; cut;) {
        const seconds needed(law.draw(random));
        const seconds limit = policy.timeout_of(begun++).value_or(needed);
        cut = needed > limit && budget.try_spend({});
        policy.observe({.duration = cut ? limit : needed, .censored = cut});
        sum.mean += (cut ? limit : needed).count() / calls;
        sum.extra += cut ? 1.0 / calls : 0;
        if (!policy.refit_due()) continue;
        detail::restart_refit fit = policy.begin_refit();
        EXPECT_LE(fit.attempts.size(), restart_learner_options().window);
        fit.run();
        policy.adopt(fit);
      }
    }
    return sum;
  }

  detail::restart_policy policy{{}};
  retry_budget budget;
  std::mt19937_64 random{1};
  std::uint64_t begun = 0;
};

latency_law stalling_law(double median) {
  return mixed_law(lognormal_law(median, 0.25), 0.02, lognormal_law(100 * median, 0.25));
}

TEST(RestartPolicy, KeepsItsTimeoutWithoutRatchetingDown) {
  restart_rig rig;
  rig.run(stalling_law(1), 1000);
  for (int round = 0; round < 10; ++round) {
    const auto [mean, extra] = rig.run(stalling_law(1), 2000);
    EXPECT_LT(mean, 1.3);  // 3.07 without restart, and 1.07 at best
    EXPECT_LT(extra, 0.06);
    EXPECT_GT(rig.policy.timeout().value(), 1.5s);
  }
}

TEST(RestartPolicy, R1RelearnsWhenEverythingSlowsDown) {
  restart_rig rig;
  rig.run(stalling_law(1), 3000);
  EXPECT_LE(rig.run(stalling_law(10), 200).extra, 0.1 + 10.0 / 200);
  EXPECT_GT(rig.policy.timeout().value_or(1h), 15s);
  rig.run(stalling_law(10), 1000);
  EXPECT_LT(rig.run(stalling_law(10), 2000).mean, 13);
  rig.run(stalling_law(1), 3000);
  EXPECT_LT(rig.policy.timeout().value(), 5s);
}

TEST(RestartPolicy, GivesUpATimeoutThatDoesHarm) {
  restart_rig rig{.policy = detail::restart_policy({.initial = 1.2s}), .budget = retry_budget()};
  rig.run(weibull_law(2), 500);
  EXPECT_FALSE(rig.policy.timeout());
  EXPECT_EQ(rig.run(weibull_law(2), 3000).extra, 0);
}

TEST(RestartPolicy, KeepsToItsLeastTimeout) {
  restart_rig rig;
  EXPECT_EQ(rig.run(stalling_law(1e-6), 1000).extra, 0);
  EXPECT_EQ(rig.policy.timeout(), 1ms);
}

TEST(RestartPolicy, LetsAFewAttemptsRunLong) {
  const detail::restart_policy policy({.initial = 1s});
  int long_runs = 0;
  for (std::uint64_t i = 0; i < 50'000; i += 50) long_runs += policy.timeout_of(i) > 1s ? 1 : 0;
  EXPECT_NEAR(long_runs, 50, 10);
}

TEST(RestartPolicy, TheLastResortNeedsCompletionsAndRisesWithEachCut) {
  detail::restart_policy policy({});
  for (int i = 0; i < 10; ++i) {
    EXPECT_EQ(policy.last_resort(), std::nullopt);
    policy.observe({.duration = seconds(0.125)});
  }
  EXPECT_EQ(policy.last_resort(), seconds(2.5));
  policy.observe({.duration = seconds(2.5), .censored = true});
  EXPECT_EQ(policy.last_resort(), seconds(50));
  EXPECT_EQ(policy.timeout(), std::nullopt);
}

}  // namespace
}  // namespace flyball::test

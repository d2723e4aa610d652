#include <cmath>

#include "control/calendar.hpp"
#include "control/knee_estimate.hpp"
#include "control/meter.hpp"
#include "control/pacer.hpp"
#include "control/probe.hpp"
#include "helpers.hpp"

namespace flyball::test {
namespace {

using namespace flyball::detail;

// After a cut and a step up around `load`, where work takes `time(load)`.
template <class Time>
double estimate(double load, const Time& time, const tuning& parameters = {}) {
  knee_estimate knee(parameters);
  knee.reset(load, 0.5);
  for (const auto& [from, to] : {std::pair(0.6 * load, load), {load, 1.3 * load}}) {
    knee.add(from, to, {.value = std::log(time(to) / time(from)), .variance = 1e-6});
  }
  return knee.enough(0.5);
}

TEST(KneeEstimate, KeepsTheWantedShareAtASharpKnee) {
  const auto sharp = [](double load) { return std::max(1.0, load / 100); };
  EXPECT_NEAR(estimate(120, sharp), 96, 3);
  EXPECT_NEAR(estimate(120, sharp, {.keep = 0.8}), 80, 3);
}

TEST(KneeEstimate, TakesUnderHalfBesideACompetitor) {
  const double load = estimate(80, [](double own) { return 100 + own; });
  EXPECT_NEAR(load / (100 + load), 0.43, 0.04);
}

measurement taking(seconds each) {
  const observation tasks{.elapsed = 1s, .succeeded = 1000, .work = 1000};
  return measurement({.seen = tasks, .timed = tasks, .time = 1000 * each, .noise = {.time = 0.1}});
}

TEST(Comparison, CancelsATrendAndDoubtsAJump) {
  const slowdown calm = comparison().around(taking(10ms), taking(12ms), taking(10ms), true);
  const slowdown trend = comparison().around(taking(10ms), taking(24ms), taking(40ms), true);
  EXPECT_NEAR(calm.value, std::log(1.2), 1e-9);
  EXPECT_NEAR(trend.value, std::log(1.2), 1e-9);
  EXPECT_GT(trend.variance, 100 * calm.variance);
}

TEST(Meter, KeepsCacheHitsOutWhenACutShortensTheMisses) {
  meter estimates;
  const auto timed_at = [&](seconds miss) {
    observation seen{.elapsed = miss, .busy = miss};
    seen.record(outcome::success, miss);
    for (int hit = 0; hit < 9; ++hit) seen.record(outcome::success, 1ns);
    std::uint64_t timed = 0;
    for (int round = 0; round < 200; ++round) timed = estimates.add({}, seen, 1, 0).timed.succeeded;
    return timed;
  };
  EXPECT_EQ(timed_at(3ms), 10U);
  EXPECT_EQ(timed_at(6ms), 1U);
  EXPECT_EQ(timed_at(3ms), 1U);
  EXPECT_EQ(timed_at(500us), 10U);
}

TEST(Pacer, GivesAnyLoadOnAverage) {
  for (const double load : {0.05, 0.7, 1.5, 2.25, 6.0}) {
    const bounds room{.least = 1, .most = 100};
    pacer pace;
    seconds used{0};
    for (int tick = 0; tick < 100'000; ++tick) {
      const seconds busy = 1ms * (pace.hold(load, room) > 0s ? 0 : pace.limit(load, room));
      pace.charge(busy, 1ms, load, 10ms);
      used += busy;
    }
    EXPECT_NEAR(used / 100s, load, 0.01 * load);
  }
}

TEST(Calendar, CyclesOfSlowTasksBeginWithThoseOfQuickOnes) {
  calendar quick({});
  calendar slow({});
  int together = 0;
  for (moment now = 123456789ms; now < 123456789ms + 1h; now += 50ms) {
    quick.advance(now, 50ms, 1ms);
    slow.advance(now, 50ms, 700ms);
    const auto mine = slow.opening();
    if (!mine || !slow.has_cycle(*mine) || now >= mine->start + 50ms) continue;
    EXPECT_TRUE(quick.opening() && quick.has_cycle(*quick.opening()));
    ++together;
  }
  EXPECT_GE(together, 12);
}

}  // namespace
}  // namespace flyball::test

// The parts that tell failures apart, and that ask whose fault they are.
#include <optional>
#include <random>

#include "control/rig.hpp"
#include "control/triage.hpp"
#include "control/trial.hpp"
#include "helpers.hpp"

namespace flyball::test {
namespace {

using detail::triage;
using detail::trial;

class Triage : public testing::Test {
 protected:
  triage::sorted end(outcome result, seconds duration, bool known_refused = false) {
    observation seen{.elapsed = duration, .busy = duration, .refused = known_refused ? 1U : 0U};
    seen.record(result, duration);
    return sorter.add(seen, seen, {.duration = 100ms, .spread = 0.05});
  }
  // The last of twenty failures, among successes.
  triage::sorted keep_failing(seconds duration) {
    triage::sorted last;
    for (int i = 0; i < 20; ++i) {
      end(outcome::success, 100ms);
      last = end(outcome::failure, duration);
    }
    return last;
  }

  triage sorter;
};

TEST_F(Triage, AQuickFailureIsARefusalAtOnce) {
  end(outcome::success, 100ms);
  EXPECT_EQ(end(outcome::failure, 10ms).refused, 1U);
}

TEST_F(Triage, DoesNotCompareFailuresWithEarlierWork) {
  for (int i = 0; i < 100; ++i) end(outcome::success, 100us);
  sorter.forget_durations();
  end(outcome::success, 100ms);
  EXPECT_EQ(end(outcome::failure, 10ms).refused, 1U);
}

TEST(Ceiling, IsDroppedAfterAnIdleHourHoweverOftenThePoolLooks) {
  for (const int looks : {1, 4000}) {
    rig pool({}, knee_at(30));
    pool.run_until(control_state::steady);
    pool.observe({.elapsed = 10ms, .busy = 100ms, .failed = 20, .overloaded = 20});
    ASSERT_TRUE(pool.control.backing_off());
    for (int i = 0; i < looks; ++i) pool.observe({.elapsed = 4000.0s / looks});
    EXPECT_FALSE(pool.control.backing_off());
  }
}

TEST_F(Triage, FailuresThatEndEarlyOnAverageAreRefusals) {
  end(outcome::success, 100ms);
  EXPECT_EQ(end(outcome::failure, 60ms).refused, 0U);
  EXPECT_EQ(keep_failing(60ms).refused, 1U);
}

TEST_F(Triage, FailuresAsLongAsSuccessesAreWorkUntilTheLoadIsBlamed) {
  EXPECT_EQ(keep_failing(100ms).refused, 0U);
  sorter.blame_load();
  EXPECT_EQ(keep_failing(100ms).refused, 1U);
  sorter.acquit();
  EXPECT_EQ(keep_failing(100ms).refused, 0U);
}

TEST_F(Triage, FarLongerFailuresAreTimeoutsUnlessTheCallerKnowsBetter) {
  EXPECT_EQ(keep_failing(1s).timed_out, 1U);
  EXPECT_EQ(end(outcome::failure, 1s, true).refused, 1U);
}

// Successes come at `rate` a second until the next surge, which has `failed` refusals.
std::optional<trial::acquittal> episode(trial& court, double served, double rate, double failed) {
  court.reopened();
  court.add({.elapsed = seconds(served / rate),
             .busy = served * 10ms,
             .served = served,
             .ended = served + failed,
             .failed = failed});
  court.surged(rate / 100);
  return court.judge(rate / 100);
}

TEST(Trial, NeverAcquitsAtASteadyRate) {
  std::mt19937 random(7);
  trial court;
  court.surged(3);
  for (int i = 0; i < 2000; ++i) {
    const double served = 1 + random() % 200;
    ASSERT_FALSE(episode(court, served, 300, 1 + random() % 30)) << i;
  }
}

TEST(Trial, AcquitsOnceThroughputFallsWhileTheShareStays) {
  trial court;
  court.surged(3);
  EXPECT_FALSE(episode(court, 80, 300, 20));
  EXPECT_FALSE(episode(court, 80, 270, 20));
  const std::optional<trial::acquittal> verdict = episode(court, 80, 200, 20);
  EXPECT_NEAR(verdict.value_or(trial::acquittal{}).share, 0.25, 0.05);
}

TEST(Trial, DoesNotAcquitWhereTheShareFellToo) {
  trial court;
  court.surged(3);
  EXPECT_FALSE(episode(court, 80, 300, 40));
  EXPECT_FALSE(episode(court, 80, 150, 1));
}

}  // namespace
}  // namespace flyball::test

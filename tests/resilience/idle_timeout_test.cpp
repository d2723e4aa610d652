#include <flyball/idle_timeout.hpp>

#include <random>

#include "helpers.hpp"
#include "resilience/idle_levels.hpp"

namespace flyball::test {
namespace {

constexpr idle_options modem{.initial = 300s, .min = 60s, .max = 900s, .bump_threshold = 300s};

TEST(IdleTimeout, CountsABumpFromTheClose) {
  idle_timeout idle(modem);
  EXPECT_FALSE(idle.observe(300s).closed);
  const auto bump = idle.observe(400s);
  EXPECT_TRUE(bump.bump);
  EXPECT_EQ(bump.held, 300s);
  EXPECT_NEAR(bump.severity, 2.0 / 3, 1e-12);
  EXPECT_NEAR(idle.timeout().count(), 420, 1e-9);
  EXPECT_FALSE(idle.observe(721s).bump);
  EXPECT_NEAR(idle.timeout().count(), 420 / 1.1, 1e-9);
}

TEST(IdleTimeout, AddsAndSubtractsWithinItsBounds) {
  idle_options additive = modem;
  additive.growth = additive.shrinkage = 1;
  additive.increase = 300s;
  additive.decrease = 60s;
  idle_timeout idle(additive);
  for (int i = 0; i < 9; ++i) idle.observe(1h);
  EXPECT_EQ(idle.timeout(), 60s);
  for (int i = 0; i < 9; ++i) idle.observe(idle.timeout() + 1s);
  EXPECT_EQ(idle.timeout(), 900s);
}

TEST(IdleTimeout, ItsStepsFixTheShareOfBumps) {
  const auto share_of_bumps = [](double growth, double shrinkage, seconds up, seconds down) {
    idle_timeout idle({600s, 1ms, 1000h, 100s, growth, shrinkage, up, down});
    std::mt19937 random(1);  // NOLINT(cert-msc*)
    std::lognormal_distribution<> gaps(4, 1.5);
    double bumps = 0;
    double closes = 0;
    for (int i = 0; i < 200'000; ++i) {
      const auto got = idle.observe(seconds(gaps(random)));
      bumps += got.bump ? 1 : 0;
      closes += got.closed ? 1 : 0;
    }
    return bumps / closes;
  };
  EXPECT_NEAR(share_of_bumps(1.4, 1.1, 0s, 0s), 0.2207, 0.002);
  EXPECT_NEAR(share_of_bumps(1.2, 1.1, 0s, 0s), 0.3433, 0.002);
  // Where the timeout happens to end up weighs more with additive steps.
  EXPECT_NEAR(share_of_bumps(1, 1, 5s, 1s), 1.0 / 6, 0.005);
}

TEST(IdleTimeout, EachLevelOfDemandLearnsItsOwn) {
  detail::idle_levels levels(modem);
  moment now = 0s;
  seconds first{0};
  seconds second{0};
  // One is wanted every 400 s, and a second beside it ten times less often.
  for (int i = 0; i < 500; ++i) {
    levels.take(now += 400s);
    if (i % 10 == 0) {
      levels.take(now);
      second = levels.give_back(now);
    }
    first = levels.give_back(now);
  }
  EXPECT_GT(first, 400s);
  EXPECT_EQ(second, modem.min);
}

TEST(IdleTimeout, PredictsPeriodicUseUntilWrongTooOften) {
  idle_timeout idle({.initial = 900s,
                     .min = 900s,
                     .max = 900s,
                     .bump_threshold = 300s,
                     .predicted_timeout = 120s});
  for (int mistakes = 0; mistakes <= 3; ++mistakes) {
    for (int i = 0; i < 5; ++i) idle.observe(800s);
    EXPECT_EQ(idle.timeout(), mistakes <= 2 ? 120s : 900s);
    idle.observe(130s);
    EXPECT_EQ(idle.timeout(), 900s);
  }
}

TEST(IdleTimeout, PredictsNeitherUnevenUseNorTheEndOfALongBurst) {
  idle_timeout idle({.min = 900s, .max = 900s, .bump_threshold = 300s, .predicted_timeout = 120s});
  for (const auto gap : {500s, 800s, 500s, 800s, 500s}) idle.observe(gap);
  EXPECT_EQ(idle.timeout(), 900s);
  for (int i = 0; i < 5; ++i) idle.observe(800s);
  idle.observe(100s);
  EXPECT_EQ(idle.timeout(), 120s);
  idle.observe(100s);
  EXPECT_EQ(idle.timeout(), 900s);
}

TEST(IdleTimeout, RefusesBadOptions) {
  EXPECT_THROW(idle_timeout({.min = 2s, .max = 1s}), std::invalid_argument);
  EXPECT_THROW(idle_timeout({.growth = 0.5}), std::invalid_argument);
}

}  // namespace
}  // namespace flyball::test

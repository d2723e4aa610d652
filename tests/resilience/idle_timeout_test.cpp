#include <flyball/idle_timeout.hpp>

#include <random>

#include "helpers.hpp"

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
  idle_timeout idle({.initial = 100s, .min = 1ms, .max = 1000h, .bump_threshold = 100s});
  std::mt19937 random(1);  // NOLINT(cert-msc*)
  std::lognormal_distribution<> gaps(4, 1.5);
  double bumps = 0;
  double closes = 0;
  for (int i = 0; i < 200'000; ++i) {
    const auto got = idle.observe(seconds(gaps(random)));
    bumps += got.bump ? 1 : 0;
    closes += got.closed ? 1 : 0;
  }
  EXPECT_NEAR(bumps / closes, 0.2207, 0.002);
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

TEST(IdleTimeout, RefusesBadOptions) {
  EXPECT_THROW(idle_timeout({.min = 2s, .max = 1s}), std::invalid_argument);
  EXPECT_THROW(idle_timeout({.growth = 0.5}), std::invalid_argument);
}

}  // namespace
}  // namespace flyball::test

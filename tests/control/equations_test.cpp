// Expected values are worked by hand from the paper's formulas, with Z(0.95) = 1.644854.
#include "control/equations.hpp"

#include <array>
#include <cmath>

#include <flyball/tuning.hpp>

#include "control/measurement.hpp"
#include "helpers.hpp"

namespace flyball::test {
namespace {

using namespace detail;

TEST(Equations, FriendlinessBounds) {
  EXPECT_NEAR(least_friendly_gain(0.25), 5.0 / 36, 1e-12);
  EXPECT_NEAR(least_friendly_cut(0.25, 0.14), 75.0 / 196, 1e-12);
}

TEST(Equations, SampleSizes) {
  const double z = normal_quantile(0.95);
  EXPECT_NEAR(z, 1.6448536, 1e-6);
  const auto zone = indifference_zone::around(0.14, 0.1);
  EXPECT_NEAR(zone.low, 0.1166667, 1e-6);
  EXPECT_NEAR(zone.high, 0.1289474, 1e-6);
  // 2 * 2.705543 * 100 * (57/7)^2
  EXPECT_NEAR(first_samples(1, zone, z), 35878.8, 0.1);
  EXPECT_NEAR(first_samples(0.25, zone, z), 8969.7, 0.1);
  EXPECT_NEAR(worst_case_samples(1, zone, z), 143515.3, 0.2);
  // No gain: 2.705543 / (0.1289474^2 - 0.0122807^2 / 8)
  EXPECT_NEAR(second_samples(1, zone, z, 0), 162.90, 0.01);
  // On the threshold Eq. 25 gives Eq. 23 back.
  EXPECT_NEAR(second_samples(1, zone, z, 0.14 / 1.14), 143515.3, 0.2);
}

TEST(Tuning, RefusesGreedyParametersAndSaysWhatIsAllowed) {
  EXPECT_TRUE(contains(error_of([] { tuning{.required_gain = 0.05}.validate(); }), "above 0.1389"));
  EXPECT_TRUE(contains(error_of([] { tuning{.base_cut = 0.2}.validate(); }), "at least 0.3827"));
  EXPECT_TRUE(contains(error_of([] { tuning{.base_cut = 0.2}.validate(); }), "allow_unfriendly"));
  EXPECT_NO_THROW((tuning{.required_gain = 0.05, .allow_unfriendly = true}.validate()));
  EXPECT_TRUE(contains(error_of([] { tuning{.keep = NAN}.validate(); }), "keep"));
  EXPECT_TRUE(contains(error_of([] { tuning{.epoch = -1s}.validate(); }), "epoch"));
}

TEST(Tuning, OneColumnOfThePapersTableIsUnfriendly) {
  const auto table = std::to_array<std::array<double, 3>>({{.10, .054, .28},
                                                           {.15, .082, .32},
                                                           {.20, .115, .33},
                                                           {.25, .14, .39},
                                                           {.30, .17, .42},
                                                           {.35, .205, .50},
                                                           {.40, .24, .56},
                                                           {.45, .27, .56},
                                                           {.50, .31, .63}});
  for (const auto& [p, q, w] : table) {
    const tuning rules{.growth_step = p, .required_gain = q, .base_cut = w};
    const std::string error = error_of([&] { rules.validate(); });
    EXPECT_EQ(error.empty(), p != .20) << error;
    EXPECT_TRUE(error.empty() || contains(error, "0.4537"));
  }
}

TEST(Measurement, CountsOnlyAClearRiseInFailuresAsSlower) {
  const auto with = [](std::uint64_t succeeded, std::uint64_t failed) {
    const observation timed{.succeeded = succeeded + failed, .work = 1.0 * (succeeded + failed)};
    return measurement({.seen = {.succeeded = succeeded, .failed = failed},
                        .timed = timed,
                        .time = timed.work * 1s,
                        .noise = {}});
  };
  EXPECT_GT(slowdown::between(with(1000, 0), with(900, 100)).value, 0.1);
  EXPECT_TRUE(slowdown::between(with(1000, 0), with(900, 100)).by_failures);
  EXPECT_EQ(slowdown::between(with(800, 200), with(790, 210)).value, 0);
  EXPECT_EQ(slowdown::between(with(10, 0), with(9, 1)).value, 0);
  EXPECT_EQ(slowdown::between(with(0, 100), with(0, 900)).value, 0);
}

}  // namespace
}  // namespace flyball::test

#include "destinations/token_bucket.hpp"

#include <random>
#include <vector>

#include "helpers.hpp"

namespace flyball::test {
namespace {

using detail::token_bucket;

constexpr detail::clock::time_point bucket_epoch{1000s};

TEST(TokenBucket, NoSpanHoldsMoreThanItsWorthAndTheBurst) {
  for (unsigned seed = 1; seed <= 20; ++seed) {
    std::mt19937 random(seed);
    const double per_second = 1 + random() % 500;
    const double burst = 1 + random() % 20;
    token_bucket bucket({.starts = 60 * per_second, .per = 1min, .burst = burst}, "rate");
    std::vector<std::pair<detail::clock::time_point, double>> starts;
    detail::clock::time_point now = bucket_epoch;
    for (int i = 0; i < 400; ++i) {
      const double weight = std::uniform_real_distribution<>(0, burst)(random);
      if (random() % 20 == 0) now += 1ms * (random() % 3000);
      if (bucket.ready_at(weight) > now) {
        now = bucket.ready_at(weight);
        ASSERT_FALSE(bucket.try_draw(weight, now - 1us));
      }
      ASSERT_TRUE(bucket.try_draw(weight, now));
      starts.emplace_back(now, weight);
    }
    for (std::size_t first = 0; first < starts.size(); ++first) {
      double total = 0;
      for (std::size_t last = first; last < starts.size(); ++last) {
        total += starts[last].second;
        const seconds span = starts[last].first - starts[first].first;
        ASSERT_LE(total, burst + per_second * span.count() + 1e-3) << seed;
      }
    }
  }
}

TEST(TokenBucket, HeavyWorkStartsFromAFullBucketAndIsPaidForAfterwards) {
  token_bucket bucket({.starts = 10, .burst = 5}, "rate");
  ASSERT_TRUE(bucket.try_draw(1, bucket_epoch));
  EXPECT_FALSE(bucket.try_draw(100, bucket_epoch));
  ASSERT_TRUE(bucket.try_draw(100, bucket_epoch + 101ms));
  EXPECT_FALSE(bucket.try_draw(1, bucket_epoch + 9s));
  bucket.draw(-50, bucket_epoch + 1s);
  EXPECT_FALSE(bucket.try_draw(1, bucket_epoch + 4s));
  EXPECT_TRUE(bucket.try_draw(1, bucket_epoch + 5s));
}

TEST(TokenBucket, ByDefaultSlowStartsKeepTheirDistanceAndFastOnesMakeUpForALateTimer) {
  token_bucket slow({.starts = 10}, "rate");
  ASSERT_TRUE(slow.try_draw(1, bucket_epoch));
  EXPECT_FALSE(slow.try_draw(1, bucket_epoch + 101ms));
  EXPECT_TRUE(slow.try_draw(1, bucket_epoch + 103ms));

  token_bucket fast({.starts = 50}, "rate");
  int starts = 0;
  for (auto now = bucket_epoch; now < bucket_epoch + 10s; now = fast.ready_at(1) + 15ms) {
    while (fast.try_draw(1, now)) ++starts;
  }
  EXPECT_NEAR(starts, 501, 1);
}

TEST(TokenBucket, NamesWhatIsWrong) {
  const auto fault = [](const rate_limit& rate) {
    return error_of<std::invalid_argument>([&] { token_bucket(rate, "rate"); });
  };
  EXPECT_TRUE(contains(fault({.starts = 0}), "rate.starts"));
  EXPECT_TRUE(contains(fault({.starts = std::nan("")}), "rate.starts"));
  EXPECT_TRUE(contains(fault({.starts = 1, .per = 0s}), "rate.per"));
  EXPECT_TRUE(contains(fault({.starts = 1, .burst = -1}), "rate.burst"));
  EXPECT_FALSE(token_bucket({}, "rate").limits());
}

}  // namespace
}  // namespace flyball::test

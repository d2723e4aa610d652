// Failures must not leave a controller slow for longer than their cause lasts.
#include <algorithm>
#include <functional>
#include <map>
#include <random>

#include <flyball/controller.hpp>

#include "helpers.hpp"

namespace flyball::test {
namespace {

struct ending {
  outcome result = outcome::success;
  seconds duration = 10ms;
};

// A limiter's loop in virtual time.
class driven {
 public:
  explicit driven(controller_options options = {.max_limit = 32}) : control_(std::move(options)) {}

  // Returns how long the tasks took. None starts after `longest`.
  seconds run(int count, const std::function<ending()>& task, seconds longest = 1h) {
    const seconds start = now_;
    while (true) {
      look();
      if (now_ - start > longest) count = 0;
      for (; count > 0 && running_.size() < control_.limit() && now_ >= held_until_; --count) {
        const ending next = task();
        running_.emplace(now_ + next.duration, next);
      }
      if (count == 0 && running_.empty()) return now_ - start;
      if (running_.empty() || running_.begin()->first > next_look_) {
        advance_to(next_look_);
        continue;
      }
      advance_to(running_.begin()->first);
      const ending ended = running_.extract(running_.begin()).mapped();
      seen_.record(ended.result, ended.duration, 1);
      if (seen_.overloaded > 0 || seen_.failed >= control_.failure_alarm()) next_look_ = now_;
    }
  }

  void idle(seconds length) { advance_to(now_ + length); }
  [[nodiscard]] seconds now() const { return now_; }
  [[nodiscard]] seconds longest_hold() const { return longest_hold_; }

 private:
  void advance_to(seconds later) {
    seen_.elapsed += later - now_;
    seen_.busy += (later - now_) * running_.size();
    now_ = later;
  }

  void look() {
    if (now_ < next_look_) return;
    control_.observe(std::chrono::duration_cast<moment>(now_), std::exchange(seen_, {}));
    next_look_ = now_ + control_.interval() + 1us;
    held_until_ = now_ + control_.hold();
    longest_hold_ = std::max(longest_hold_, control_.hold());
  }

  controller control_;
  std::multimap<seconds, ending> running_;
  observation seen_;
  seconds now_{0};
  seconds next_look_{0};
  seconds held_until_{0};
  seconds longest_hold_{0};
};

std::function<ending()> failing(double share, outcome result = outcome::failure) {
  return [=, random = std::mt19937(1)]() mutable {
    return std::bernoulli_distribution(share)(random) ? ending{result, 100us} : ending{};
  };
}

// 5,000 good tasks take 1.6 s at the upper bound.

TEST(Recovery, OverloadThatLessLoadDoesNotHelpIsTolerated) {
  for (const double share : {0.01, 0.05, 0.2})
    EXPECT_LT(driven().run(5000, failing(share, outcome::overloaded)), 5s) << share;
}

TEST(Recovery, AnOutageIsNotMeasuredAsAQuota) {
  for (const outcome result : {outcome::failure, outcome::overloaded}) {
    for (const seconds length : {10s, 600s}) {
      for (const seconds pause : {0s, 3600s}) {
        driven pool;
        pool.run(3000, failing(0));
        pool.run(1'000'000, failing(1, result), length);
        pool.idle(pause);
        EXPECT_LT(pool.run(5000, failing(0.01, result)), 30s) << length.count();
        EXPECT_LE(pool.longest_hold(), 10.001s);
      }
    }
  }
}

TEST(Recovery, NorAreTwoAlikeOnes) {
  for (const seconds length : {30s, 600s}) {
    for (const int between : {30, 1000}) {
      driven pool;
      pool.run(3000, failing(0));
      pool.run(1'000'000, failing(1), length);
      pool.run(between, failing(0));
      pool.run(1'000'000, failing(1), length);
      EXPECT_LT(pool.run(5000, failing(0)), 30s) << length.count() << ' ' << between;
    }
  }
}

TEST(Recovery, AQuotaIsForgottenAfterADayWithNothingToDo) {
  driven pool;
  seconds next_token{0};
  const auto one_a_second = [&] {
    if (pool.now() < next_token) return ending{outcome::failure, 100us};
    next_token = std::max(next_token, pool.now() - 3s) + 1s;
    return ending{};
  };
  EXPECT_GT(pool.run(300, one_a_second), 200s);
  pool.idle(24h);
  EXPECT_LT(pool.run(5000, failing(0)), 5s);
}

TEST(Recovery, BadItemsAreFoundOutAsQuicklyInTheFortiethJob) {
  driven pool;
  for (int job = 0; job < 40; ++job) {
    pool.run(60'000, failing(0));
    ASSERT_LT(pool.run(10'000, failing(0.05), 1min), 5s) << job;
  }
}

TEST(Recovery, QuickTasksAreNotPacedAsTheSlowOnesBeforeThem) {
  driven pool;
  pool.run(200, [] { return ending{.duration = 30s}; });
  EXPECT_LT(pool.run(5000, failing(0.05)), 30s);
}

TEST(Recovery, ALowerBoundHoldsWhileTasksSucceed) {
  for (const std::size_t most : {16, 32}) {
    driven pool({.min_limit = 16, .max_limit = most});
    EXPECT_LT(pool.run(5000, failing(0.3, outcome::overloaded)), 3.2s) << most;
  }
}

}  // namespace
}  // namespace flyball::test

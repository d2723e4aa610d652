// Destinations and stated rates in the limiter. Rates are either far too slow to refill during a
// test, or checked from below.
#include <flyball/limiter.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <functional>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#include <gtest/gtest.h>

#include "helpers.hpp"

namespace flyball::test {
namespace {

rate_limit budget_of(double weight) { return {.starts = 1, .per = 1h, .burst = weight}; }

int permits_left(limiter& door) {
  int count = 0;
  for (; auto held = door.try_acquire(); ++count) held->release();
  return count;
}

TEST(LimiterDestinations, HaveLimitsAndHoldsOfTheirOwn) {
  limiter door;
  auto plain = door.acquire();
  auto first = door.acquire({"a"});
  EXPECT_FALSE(door.try_acquire({"a"}));
  EXPECT_EQ(door.in_use(), 2);
  first.release_overloaded(1h);
  plain.release();
  EXPECT_FALSE(door.try_acquire_for({"a"}, 2ms));
  door.acquire({"b"}).release();
  door.acquire().release_overloaded(1h);
  const auto second = door.acquire({"b"});

  const std::vector<destination_stats> seen = door.destinations();
  ASSERT_EQ(seen.size(), 2);
  EXPECT_EQ(std::tie(seen[0].key, seen[0].running, seen[0].succeeded), std::tuple("b", 1, 1));
  EXPECT_EQ(std::tie(seen[1].key, seen[1].held, seen[1].failed), std::tuple("a", true, 1));
  EXPECT_EQ(door.destinations(1).size(), 1);
}

TEST(LimiterDestinations, WakeABlockedThreadAfterARetryAfter) {
  limiter door;
  const auto start = std::chrono::steady_clock::now();
  door.acquire({"never"}).release_overloaded(1h);
  const std::jthread timekeeper(
      [&](const std::stop_token& stop) { EXPECT_FALSE(door.acquire({"never"}, stop)); });
  await([&] { return door.destinations().at(0).queued == 1; });
  door.acquire({"a"}).release_overloaded(30ms);
  door.acquire({"a"}).release();
  EXPECT_GE(std::chrono::steady_clock::now() - start, 30ms);
}

TEST(LimiterDestinations, RefuseBadArguments) {
  const auto of_options = [](const limiter_options& more) {
    return error_of<std::invalid_argument>([&] { const limiter door({}, more); });
  };
  EXPECT_TRUE(contains(of_options({.rate = {.starts = 0}}), "rate.starts"));
  EXPECT_TRUE(contains(of_options({.each_destination = {.max_limit = 0}}), "each_destination"));
  limiter door;
  const destination bad{"a", -1};
  EXPECT_THROW(static_cast<void>(door.acquire(bad)), std::invalid_argument);
  EXPECT_THROW(static_cast<void>(door.try_acquire(bad)), std::invalid_argument);
  EXPECT_THROW(static_cast<void>(door.co_acquire(bad)), std::invalid_argument);
  EXPECT_THROW(door.async_acquire(bad, [](limiter::permit) {}), std::invalid_argument);
  EXPECT_TRUE(door.try_acquire({"a"}));
}

TEST(LimiterDestinations, TakeTurnsWithPlainPermitsAtTheOverallBound) {
  limiter door({.max_limit = 1});
  auto held = door.acquire({"a"});
  EXPECT_FALSE(door.try_acquire());
  EXPECT_FALSE(door.try_acquire({"b"}));
  std::string order;
  const auto note = [&](char kind) {
    return [&, kind](limiter::permit granted) {
      order += kind;
      EXPECT_EQ(door.in_use(), 1);
      granted.release();
    };
  };
  for (int i = 0; i < 3; ++i) door.async_acquire({"a"}, note('a'));
  for (int i = 0; i < 3; ++i) door.async_acquire(note('-'));
  held.release();
  EXPECT_EQ(order, "-a-a-a");
}

TEST(LimiterDestinations, AreTunedApartAndNamedInDecisions) {
  std::atomic<int> named = 0;
  limiter door({.on_decision = [&](const decision& made) { named += made.destination == "a"; }},
               {.each_destination = {.max_limit = 6}});
  std::vector<std::jthread> callers(10);
  for (auto& caller : callers) {
    caller = std::jthread([&](const std::stop_token& stop) {
      while (auto held = door.acquire({"a"}, stop)) {
        EXPECT_LE(door.in_use(), 6);
        std::this_thread::sleep_for(3ms);
        held->release();
      }
    });
  }
  await([&] { return named > 0 && door.destinations().at(0).limit == 6; });
  EXPECT_EQ(door.limit(), 1);
}

TEST(LimiterDestinations, LetACallbackBlockOnAThreadThatIsItselfInLine) {
  limiter door;
  door.acquire({"a"}).release_overloaded(30ms);
  bool retried = false;
  door.async_acquire({"a"}, [&](limiter::permit first) {
    first.release_overloaded(30ms);
    door.acquire({"a"}).release();
    retried = true;
  });
  door.acquire({"a"}).release();
  EXPECT_TRUE(retried);
}

TEST(LimiterDestinations, PassABacklogThatIsHeld) {
  limiter door;
  door.acquire({"held"}).release_overloaded(1h);
  for (int i = 0; i < 50'000; ++i) door.async_acquire({"held"}, [](limiter::permit) {});
  for (int i = 0; i < 10'000; ++i) door.acquire({std::to_string(i % 100)}).release();
  EXPECT_EQ(door.destinations(1).at(0).queued, 50'000);
}

TEST(LimiterRate, IsOneBucketForBothKinds) {
  limiter door({}, {.rate = budget_of(10)});
  door.acquire({"a", 4}).release();
  door.acquire({"b", 2}).release_overloaded(0s);
  EXPECT_EQ(permits_left(door), 4);
  EXPECT_FALSE(door.try_acquire({"c"}));
}

TEST(LimiterRate, SettlesAWeightThatIsReported) {
  limiter door({}, {.rate = budget_of(10)});
  door.acquire({"a", 8}).release(outcome::success, 2);
  door.acquire().release(outcome::success, 3);
  door.acquire().release(outcome::success, 0);
  door.acquire({"a", 2}).release(outcome::success, -1);
  EXPECT_EQ(permits_left(door), 3);
}

TEST(LimiterRate, OfOneDestinationLeavesTheOthersAlone) {
  limiter door({}, {.each_destination = {.rate = budget_of(1)}});
  door.acquire({"a"}).release();
  EXPECT_FALSE(door.try_acquire({"a"}));
  EXPECT_TRUE(door.try_acquire({"b"}));
  EXPECT_TRUE(door.try_acquire());
}

TEST(LimiterRate, SpacesBlockedThreadsAndPolledCallbacks) {
  limiter door({}, {.rate = {.starts = 200, .burst = 1}});
  const auto start = std::chrono::steady_clock::now();
  for (int i = 0; i < 6; ++i) door.acquire().release();
  int served = 0;
  for (int i = 0; i < 5; ++i) door.async_acquire({"a"}, [&](limiter::permit) { ++served; });
  while (served < 5) std::this_thread::sleep_for(door.poll());
  EXPECT_GE(std::chrono::steady_clock::now() - start, 50ms);
}

TEST(LimiterRate, StarvesNeitherKindWhateverTheWeights) {
  for (const double weight : {0.1, 10.0}) {
    int plain = 0;
    int keyed = 0;
    std::function<void(limiter::permit)> next_plain;
    std::function<void(limiter::permit)> next_keyed;
    limiter door({}, {.rate = {.starts = 500, .burst = 10}});
    next_plain = [&](limiter::permit held) {
      held.release();
      if (++plain < 10'000) door.async_acquire(next_plain);
    };
    next_keyed = [&](limiter::permit held) {
      held.release();
      if (++keyed < 10'000) door.async_acquire({"a", weight}, next_keyed);
    };
    door.acquire().release(outcome::success, 30);
    door.async_acquire(next_plain);
    door.async_acquire({"a", weight}, next_keyed);
    while (plain + keyed < 20) std::this_thread::sleep_for(door.poll());
    EXPECT_GE(std::min(plain, keyed), 5) << weight;
  }
}

TEST(LimiterRate, IsNotTakenForSaturation) {
  limiter door({.initial_limit = 16}, {.rate = {.starts = 500}});
  std::atomic<int> served = 0;
  std::vector<std::jthread> callers(20);
  for (auto& caller : callers) {
    caller = std::jthread([&](const std::stop_token& stop) {
      while (auto held = door.acquire(stop)) {
        std::this_thread::sleep_for(2ms);
        held->release();
        ++served;
      }
    });
  }
  await([&] { return served >= 400; });
  EXPECT_GE(door.limit(), 16);
}

TEST(LimiterDestinations, NothingIsSavedUpForHeavyWorkThatIsHeldAnyway) {
  limiter door({}, {.rate = budget_of(100)});
  door.acquire({"held"}).release_overloaded(1h);
  door.async_acquire({"held", 100}, [](limiter::permit /*permit*/) {});
  for (int i = 0; i < 5; ++i) door.acquire().release();
  EXPECT_EQ(door.in_use(), 0);
}

}  // namespace
}  // namespace flyball::test

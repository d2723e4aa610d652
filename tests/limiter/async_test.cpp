// The limiter's timer, stop tokens and coroutines.
#include <flyball/limiter.hpp>
#include <flyball/pool.hpp>
#include <flyball/task_group.hpp>

#include <algorithm>
#include <atomic>
#include <functional>
#include <optional>
#include <stop_token>
#include <string>
#include <thread>
#include <vector>

#include <gtest/gtest.h>

#include "helpers.hpp"
#include "scheduler/coroutine.hpp"
#include "scheduler/pools.hpp"
#include "scheduler/timer_service.hpp"

namespace flyball::test {
namespace {

using maybe_permit = std::optional<limiter::permit>;

// A timer that rings when the test says so.
struct timer_by_hand {
  auto setter() {
    return [this](seconds delay, std::function<void()> wake) {
      pending.emplace_back(delay, std::move(wake));
    };
  }
  void ring_all() {
    for (const auto& [delay, wake] : std::exchange(pending, {})) wake();
  }

  std::vector<std::pair<seconds, std::function<void()>>> pending;
};

TEST(Permit, IsEmptyUnlessItIsHeld) {
  limiter door;
  limiter::permit held;
  EXPECT_FALSE(held);
  held.release();
  held = door.acquire();
  EXPECT_TRUE(held);
  held.release();
  EXPECT_FALSE(held);
  EXPECT_EQ(door.in_use(), 0);
}

TEST(LimiterTimer, IsSetOnlyWhileACallbackWaits) {
  timer_by_hand timer;
  limiter door({}, {.timer = timer.setter()});
  door.async_acquire([](limiter::permit held) { held.release_overloaded(20ms); });
  EXPECT_TRUE(timer.pending.empty());
  int served = 0;
  for (int i = 0; i < 1000; ++i) {
    door.async_acquire([&](limiter::permit held) {
      ++served;
      held.release();
    });
  }
  EXPECT_LT(timer.pending.size(), 10);
  await([&] {
    timer.ring_all();
    return served == 1000;
  });
  timer.ring_all();
  EXPECT_TRUE(timer.pending.empty());
}

TEST(LimiterTimer, MayRingAfterTheLimiterHasGone) {
  timer_by_hand timer;
  {
    limiter door({}, {.rate = {.starts = 1, .per = 1h}, .timer = timer.setter()});
    door.acquire({"a"}).release();
    door.async_acquire({"a"}, [](limiter::permit) { ADD_FAILURE(); });
  }
  ASSERT_EQ(timer.pending.size(), 1);
  EXPECT_LE(timer.pending[0].first, 1s);
  timer.ring_all();
  EXPECT_TRUE(timer.pending.empty());
}

TEST(LimiterTimer, MayThrow) {
  limiter door({.max_limit = 1}, {.timer = [](seconds, const std::function<void()>&) { boom(); }});
  auto held = door.acquire();
  bool served = false;
  testing::internal::CaptureStderr();
  door.async_acquire([&](limiter::permit) { served = true; });
  EXPECT_TRUE(contains(testing::internal::GetCapturedStderr(), "boom"));
  held.release();
  EXPECT_TRUE(served);
}

TEST(LimiterTimer, OfAPoolNeedsNoWorkerAndIsNoTask) {
  pool keeper(fixed(1));
  keeper.pause();
  std::atomic<int> served = 0;
  limiter door({}, {.timer = keeper});
  door.acquire().release_overloaded(20ms);
  door.acquire({"a"}).release_overloaded(40ms);
  const auto note = [&](limiter::permit held) {
    EXPECT_EQ(detail::timer_service::kept_by_this_thread(), nullptr);
    held.release();
    ++served;
  };
  door.async_acquire(note);
  door.async_acquire({"a"}, note);
  await([&] { return served == 2; });
  EXPECT_EQ(keeper.stats().succeeded + keeper.stats().queued, 0);
}

TEST(LimiterTimer, OfAPoolThatHasGoneLeavesPolling) {
  std::optional<pool> keeper(fixed(1));
  std::atomic<int> served = 0;
  limiter door({.min_limit = 2}, {.timer = *keeper});
  door.acquire().release_overloaded(30ms);
  door.async_acquire([&](limiter::permit) { ++served; });
  keeper.reset();
  door.async_acquire([&](limiter::permit) { ++served; });
  while (served < 2) std::this_thread::sleep_for(door.poll());
}

TEST(LimiterTimer, HoldsUpTheDestructorWhileItRunsACallback) {
  pool keeper(fixed(1));
  gate entered;
  std::atomic<bool> ended = false;
  {
    limiter door({}, {.timer = keeper});
    door.acquire().release_overloaded(20ms);
    door.async_acquire([&](limiter::permit) {
      entered.meet(1);
      std::this_thread::sleep_for(20ms);
      ended = true;
    });
    entered.await_arrivals(1);
  }
  EXPECT_TRUE(ended);
}

TEST(LimiterTimer, MayRunACallbackThatDestroysTheLimiter) {
  pool keeper(fixed(1));
  std::atomic<bool> ended = false;
  gate lined_up;
  std::optional<limiter> door;
  door.emplace(controller_options{}, limiter_options{.timer = keeper});
  door->acquire().release_overloaded(200ms);
  door->async_acquire([&, main = std::this_thread::get_id()](limiter::permit held) {
    if (std::this_thread::get_id() != main) lined_up.pass();
    held.release();
    door.reset();
    ended = true;
  });
  lined_up.open();
  await([&] { return ended.load(); });
}

TEST(LimiterStop, FreesABlockedThread) {
  limiter door({.max_limit = 1});
  const std::stop_source stop;
  maybe_permit held = door.acquire(stop.get_token());
  ASSERT_TRUE(held);
  std::jthread plain([&] { EXPECT_FALSE(door.acquire(stop.get_token())); });
  std::jthread keyed([&] { EXPECT_FALSE(door.acquire({"a"}, stop.get_token())); });
  await([&] { return !door.destinations().empty(); });
  stop.request_stop();
  plain.join();
  keyed.join();
  held.reset();
  EXPECT_FALSE(door.acquire(stop.get_token()));
  EXPECT_EQ(door.destinations().at(0).queued, 0);
}

TEST(LimiterStop, StillHeedsTheTasksOwnToken) {
  pool workers(fixed(1));
  limiter door({.max_limit = 1});
  const auto held = door.acquire();
  const std::stop_source never;
  task_group group(workers);
  group.post([&] { static_cast<void>(door.acquire({"a"}, never.get_token())); });
  await([&] { return !door.destinations().empty(); });
  group.cancel();
  group.wait();
  EXPECT_EQ(workers.stats().cancelled, 1);
}

TEST(LimiterStop, CallsBackOnceWithAPermitOrNothing) {
  std::vector<bool> got;
  const auto note = [&](maybe_permit held) { got.push_back(held.has_value()); };
  const std::stop_source stop;
  {
    limiter door({.max_limit = 1}, {.rate = {.starts = 1, .per = 1h}});
    door.async_acquire(note, stop.get_token());
    door.async_acquire(note, stop.get_token());
    door.async_acquire({"a"}, note, stop.get_token());
    door.async_acquire(note, {});
    door.async_acquire({"a"}, note, {});
    EXPECT_EQ(got.size(), 1);
    stop.request_stop();
    EXPECT_EQ(got.size(), 3);
    door.async_acquire(note, stop.get_token());
    EXPECT_EQ(got.size(), 4);
  }
  EXPECT_EQ(got, (std::vector{true, false, false, false, false, false}));
}

TEST(LimiterStop, GrantsNothingToAStoppedWaiterThatIsYetToHearOfIt) {
  limiter door({.max_limit = 1});
  auto held = door.acquire();
  const std::stop_source stop;
  int told = 0;
  for (int i = 0; i < 3; ++i) {
    door.async_acquire(
        [&](maybe_permit granted) {
          told += granted ? 0 : 1;
          held.release();
        },
        stop.get_token());
  }
  stop.request_stop();
  EXPECT_EQ(told, 3);
}

TEST(LimiterStop, DoesNotRecurseAlongAChainOfStops) {
  limiter door({.max_limit = 1});
  const auto held = door.acquire();
  std::vector<std::stop_source> stops(100'000);
  std::size_t told = 0;
  int depth = 0;
  int deepest = 0;
  for (std::size_t i = 0; i < stops.size(); ++i) {
    const auto stop_previous = [&, i](maybe_permit) {
      deepest = std::max(deepest, ++depth);
      ++told;
      if (i > 0) stops[i - 1].request_stop();
      --depth;
    };
    if (i % 2 == 0) {
      door.async_acquire(stop_previous, stops[i].get_token());
    } else {
      door.async_acquire({"a"}, stop_previous, stops[i].get_token());
    }
  }
  stops.back().request_stop();
  EXPECT_EQ(told, stops.size());
  EXPECT_EQ(deepest, 1);
}

TEST(LimiterStop, RacesWithAGrantAndWithTheDestructor) {
  pool keeper(fixed(1));
  for (int round = 0; round < 300; ++round) {
    std::atomic<int> told = 0;
    std::vector<std::stop_source> stops(8);
    std::jthread stopper;
    {
      limiter door({.max_limit = 1}, {.timer = keeper});
      auto held = door.acquire();
      const auto note = [&](maybe_permit) { ++told; };
      stopper = std::jthread([&] {
        for (const std::stop_source& one : stops) one.request_stop();
      });
      for (std::size_t i = 0; i < stops.size(); i += 2) {
        door.async_acquire(note, stops[i].get_token());
        door.async_acquire({"a"}, note, stops[i + 1].get_token());
        std::this_thread::yield();
      }
      held.release_overloaded(round % 3 * 100us);
    }
    ASSERT_EQ(told, 8);
  }
}

detached take_permits(limiter& door, std::optional<destination> where, int count, int& taken) {
  for (int i = 0; i < count; ++i) {
    limiter::permit held;
    if (where) {
      held = co_await door.co_acquire(*where);
    } else {
      held = co_await door.co_acquire();
    }
    ++taken;
    held.release();
  }
}

TEST(LimiterCoroutine, RunsLongChainsOnAFlatStack) {
  limiter door({.max_limit = 1});
  int taken = 0;
  take_permits(door, std::nullopt, 30'000, taken);
  EXPECT_EQ(taken, 30'000);
  auto held = door.acquire();
  for (int i = 0; i < 10'000; ++i) {
    take_permits(door, std::nullopt, 2, taken);
    take_permits(door, destination{"a"}, 2, taken);
  }
  EXPECT_EQ(taken, 30'000);
  held.release();
  EXPECT_EQ(taken, 70'000);
}

detached name_destinations_in_braces(limiter& door, std::string host, std::stop_token stop) {
  (co_await door.co_acquire({host})).release();
  (co_await door.co_acquire({host + "b", 2}, stop)).release();
  (co_await door.co_acquire({"c"})).release();
}

TEST(LimiterCoroutine, TakesADestinationInBraces) {
  limiter door({.max_limit = 1});
  auto held = door.acquire();
  name_destinations_in_braces(door, "a", {});
  held.release();
  std::string keys;
  for (const destination_stats& one : door.destinations()) keys += one.key + " ";
  EXPECT_EQ(keys, "a ab c ");
}

detached count_cancelled_wait(limiter& door, std::stop_token stop, int& cancelled) {
  try {
    const auto held = co_await door.co_acquire(stop);
  } catch (const task_cancelled&) {
    ++cancelled;
  }
}

TEST(LimiterCoroutine, IsCancelledByItsTokenOrByTheDestructor) {
  int cancelled = 0;
  const std::stop_source stop;
  {
    limiter door;
    door.acquire().release_overloaded(1h);
    count_cancelled_wait(door, stop.get_token(), cancelled);
    count_cancelled_wait(door, {}, cancelled);
    EXPECT_EQ(cancelled, 0);
    stop.request_stop();
    EXPECT_EQ(cancelled, 1);
    count_cancelled_wait(door, stop.get_token(), cancelled);
    EXPECT_EQ(cancelled, 2);
  }
  EXPECT_EQ(cancelled, 3);
}

}  // namespace
}  // namespace flyball::test

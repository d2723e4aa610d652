// Cancels and shutdowns, and the callbacks that they meet.
#include <future>
#include <list>
#include <memory>
#include <random>

#include <flyball/resource_pool.hpp>

#include "scheduler/coroutine.hpp"
#include "scheduler/pools.hpp"
#include "scheduler/test_hooks.hpp"

namespace flyball::test {
namespace {

TEST(Cancel, FreesThePlacesOfFuturesGroupsAndTimersOneByOne) {
  pool workers(fixed(1, 10));
  workers.pause();
  for (int i = 0; i < 7; ++i) workers.post([] {});
  auto result = workers.submit(boom, priority::low);
  task_group group(workers);
  group.post(boom);
  const timer due = workers.post_after(0s, boom);
  await([&] { return workers.stats().queued == 10; });
  const auto places = [&] {
    int count = 0;
    while (workers.try_post([] {})) ++count;
    return count;
  };
  EXPECT_EQ(places(), 0);
  result.cancel();
  EXPECT_EQ(places(), 1);
  group.cancel();
  EXPECT_EQ(places(), 1);
  due.cancel();
  EXPECT_EQ(places(), 1);
  workers.resume();
  workers.wait();
  EXPECT_EQ(workers.stats().succeeded, 10);
}

TEST(Cancel, KeepsTheOrderOfWhatStaysInTheQueue) {
  for (unsigned seed = 0; seed < 20; ++seed) {
    std::minstd_rand random(seed + 1);
    std::vector<int> ran;
    std::vector<int> kept;
    pool workers(fixed(1));
    workers.pause();
    for (int i = 0; i < 2000; ++i) {
      auto result = workers.submit([&ran, i] { ran.push_back(i); });
      if (random() % (2 + seed) == 0) {
        kept.push_back(i);
      } else {
        result.cancel();
      }
    }
    EXPECT_EQ(workers.stats().queued, kept.size());
    workers.resume();
    workers.wait();
    EXPECT_EQ(ran, kept);
  }
}

TEST(Cancel, LeavesNothingForAHeldPoolToWaitFor) {
  pool workers(fixed(1));
  workers.pause();
  for (int i = 0; i < 5; ++i) workers.post([i] { this_task::overloaded(i == 4 ? 1h : 0h); });
  workers.submit(boom).cancel();
  workers.resume();
  workers.wait();
  workers.submit(boom).cancel();
  workers.wait();
  EXPECT_TRUE(workers.stats().held);
}

TEST(Cancel, ReachesNestedLoopsGroupsAndFuturesOnAnyPool) {
  pool home(fixed(2));
  pool away(fixed(2));
  for (pool* inner : {&home, &away}) {
    std::atomic<int> items = 0;
    const auto endless = [&](long) { ++items; };
    const auto until_stopped = [&](const std::stop_token& stop) {
      ++items;
      await_stop(stop);
    };
    const std::list<std::function<void()>> nestings{
        [&] { inner->for_each(std::views::iota(0L, 1L << 60U), endless); },
        [&] { inner->for_each(std::views::iota(0L), endless); },
        [&] {
          for (;;) inner->submit([&] { ++items; }).get();
        },
        [&] { task_group(*inner).post(until_stopped); },
        [&] { inner->submit(until_stopped).get(); }};
    for (const auto& nested : nestings) {
      items = 0;
      task_group outer(home);
      outer.post(nested);
      await([&] { return items > 0; });
      outer.cancel();
      EXPECT_NO_THROW(outer.wait());
    }
  }
  EXPECT_EQ(home.stats().failed + away.stats().failed, 0);
}

TEST(Cancel, FreesATaskThatWaitsForALeaseOrAPermit) {
  pool workers(fixed(2));
  resource_pool<int> links(workers, {.open = [] { return 1; }, .max_size = 1});
  limiter permits({.max_limit = 1});
  const auto lease = links.acquire();
  const auto permit = permits.acquire();
  task_group group(workers);
  group.post([&] { static_cast<void>(links.acquire()); });
  group.post([&] { static_cast<void>(permits.acquire()); });
  await([&] { return workers.stats().running == 2 && links.stats().waiting == 1; });
  group.cancel();
  group.wait();
  EXPECT_EQ(workers.stats().cancelled, 2);
}

TEST(Cancel, SparesWhatATaskHasBegunAndDoesNotWaitFor) {
  pool home(fixed(1));
  pool away(fixed(1));
  away.pause();
  future<bool> left;
  task_group outer(home);
  outer.post([&] {
    left = away.submit([](const std::stop_token& stop) { return stop.stop_requested(); });
    outer.cancel();
  });
  outer.wait();
  away.resume();
  EXPECT_FALSE(left.get());
}

TEST(Shutdown, ATaskThatItCutsShortIsCancelledAndNotFailed) {
  pool workers(fixed(1));
  workers.post([&] {
    workers.shutdown(shutdown_mode::cancel);
    workers.post([] {});
  });
  EXPECT_NO_THROW(workers.wait());
  EXPECT_EQ(workers.stats().failed, 0);
  EXPECT_EQ(workers.stats().cancelled, 1);
}

TEST(Shutdown, EndsTimersBeforeItWaitsForTasks) {
  pool workers(fixed(1));
  std::promise<void> never_kept;
  workers.post([news = never_kept.get_future()] { news.wait(); });
  workers.post_after(1h, [promise = std::move(never_kept)] {});
  workers.shutdown();
  EXPECT_EQ(workers.stats().cancelled, 1);
}

TEST(Shutdown, WhatItCancelsMayWaitForWhatIsQueuedBehind) {
  pool workers(fixed(1));
  workers.pause();
  auto group = std::make_shared<task_group>(workers);
  workers.post([group] {});
  std::exchange(group, nullptr)->post(boom);
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_EQ(workers.stats().cancelled, 2);
}

TEST(Shutdown, IsSafeFromEveryCallback) {
  for (int place = 0; place < 6; ++place) {
    std::atomic<bool> called = false;
    gate all_posted;
    std::optional<pool> workers;
    const auto at = [&](int here) {
      return [&, here](const auto&...) {
        if (here != place) return;
        all_posted.pass();
        workers->shutdown(shutdown_mode::cancel);
        called = true;
      };
    };
    workers.emplace(options{.on_error = at(0),
                            .on_decision = at(1),
                            .on_worker_start = at(2),
                            .on_worker_stop = at(3)});
    workers->post_after(1h, [last_words = on_destruction(at(4))] {});
    workers->pause();
    workers->post(boom);
    gate door;
    workers->post([&](const std::stop_token& stop) {
      const std::stop_callback hook(stop, at(5));
      door.meet(1);
      if (place == 5) await_stop(stop);
    });
    for (int i = 0; place == 1 && i < 50'000; ++i)
      workers->post([] { std::this_thread::sleep_for(1ms); });
    all_posted.open();
    workers->resume();
    if (place >= 3) door.await_arrivals(1);
    await([&] { return place >= 3 || called; });
    workers->shutdown(place == 5 ? shutdown_mode::cancel : shutdown_mode::drain);
    EXPECT_TRUE(called) << place;
  }
}

TEST(Shutdown, ACallbackMayDestroyThePool) {
  std::atomic<bool> gone = false;
  std::unique_ptr<pool> workers;
  const auto destroy = [&](const decision&) {
    workers.reset();
    gone = true;
  };
  workers = std::make_unique<pool>(options{.on_decision = destroy});
  pool& only = *workers;
  only.pause();
  for (int i = 0; i < 2000; ++i) only.post([] { std::this_thread::sleep_for(1ms); });
  only.resume();
  await([&] { return gone.load(); });
  std::this_thread::sleep_for(50ms);  // the thread ends on its own
}

// The sanitizers are the judges here.
TEST(Shutdown, AProducerThatIsStillInPostDoesNotTouchAFreedPool) {
  static std::atomic<bool> destroyed;
  static thread_local bool stalls = false;
  destroyed = false;
  detail::test_hooks::on_handover = [] {
    if (stalls) await([] { return destroyed.load(); });
  };
  auto target = std::make_unique<pool>(fixed(2));
  gate door;
  occupy(*target, door);
  std::atomic<bool> arrived = false;
  const auto hop_to = [](pool* there, std::atomic<bool>* done) -> detached {
    co_await there->schedule();
    *done = true;
  };
  std::jthread producer([&, there = target.get()] {
    stalls = true;
    hop_to(there, &arrived);
  });
  await([&] { return target->stats().queued == 1; });
  door.open();
  await([&] { return arrived.load(); });
  target.reset();
  destroyed = true;
  producer.join();
  detail::test_hooks::on_handover = nullptr;
}

TEST(Callbacks, ASlowOneHoldsUpNeitherTimersNorTheTuning) {
  gate door;
  pool workers({.on_decision = [&](const decision&) { door.pass(); }});
  const timer load = workers.post_every(1ms, [&] {
    while (workers.stats().queued < 200) workers.post([] { std::this_thread::sleep_for(5ms); });
  });
  door.await_arrivals(1);
  const std::size_t limit = workers.stats().limit;
  await([&] { return workers.stats().limit != limit; });
  door.open();
  workers.shutdown(shutdown_mode::cancel);
}

TEST(Callbacks, ThoseOfALimiterRunOutsideItsLockAndMayThrow) {
  std::optional<limiter> permits;
  std::atomic<int> decisions = 0;
  permits.emplace(controller_options{.on_decision = [&](const decision&) {
    decisions += permits->limit() > 0 ? 1 : 0;
    boom();
  }});
  testing::internal::CaptureStderr();
  while (decisions == 0) {
    auto held = permits->acquire();
    std::this_thread::sleep_for(1ms);
    held.release();
  }
  permits->async_acquire([](limiter::permit) { boom(); });
  EXPECT_TRUE(contains(testing::internal::GetCapturedStderr(), "boom"));
  EXPECT_EQ(permits->in_use(), 0);
}

TEST(Callbacks, ThoseOfALimiterDoNotRecurse) {
  limiter permits({.max_limit = 1});
  auto first = permits.acquire();
  int depth = 0;
  for (int i = 0; i < 3; ++i) {
    permits.async_acquire([&](limiter::permit granted) {
      EXPECT_EQ(++depth, 1);
      granted.release();
      static_cast<void>(permits.try_acquire());
      --depth;
    });
  }
  first.release();
}

TEST(Callbacks, OneThatWaitsForAPermitMayOwnItAndHoldsUpNobody) {
  limiter permits({.min_limit = 2, .max_limit = 2});
  auto first = permits.acquire();
  auto second = permits.acquire();
  gate door;
  bool served = false;
  permits.async_acquire(
      [&, kept = std::make_shared<std::optional<limiter::permit>>()](limiter::permit granted) {
        *kept = std::move(granted);
        door.pass();
      });
  permits.async_acquire([&](limiter::permit) { served = true; });
  std::jthread slow([&] { first.release(); });
  door.await_arrivals(1);
  second.release();
  EXPECT_TRUE(served);
  door.open();
  slow.join();
  EXPECT_EQ(permits.in_use(), 0);
}

TEST(Cancel, OfThePoolWaitsForAFutureThatItsUnwindingDrops) {
  pool workers(fixed(2));
  gate begun;
  std::atomic<bool> maker_gone = false;
  std::atomic<bool> outlived_maker = true;
  workers.post([&](const std::stop_token& stop) {
    const auto local = on_destruction([&] { maker_gone = true; });
    const auto running = workers.submit([&](const std::stop_token& own) {
      begun.meet(3);
      await_stop(own);
      std::this_thread::sleep_for(50ms);
      outlived_maker = maker_gone.load();
    });
    auto queued = workers.submit([] {}, priority::low);
    begun.meet(3);
    await_stop(stop);
    queued.get();
  });
  begun.meet(3);
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_FALSE(outlived_maker);
}

TEST(Cancel, SparesAFutureThatAnotherGroupsTaskMade) {
  pool front(fixed(1));
  pool middle(fixed(1));
  pool back(fixed(1));
  back.pause();
  future<int> answer;
  task_group one(front);
  one.post([&] { middle.submit([&] { answer = back.submit([] { return 7; }); }).get(); });
  one.wait();
  gate waiting;
  task_group two(front);
  two.post([&] {
    middle
        .submit([&](const std::stop_token& stop) {
          waiting.meet(2);
          await_stop(stop);
          back.resume();
          answer.wait();
        })
        .get();
  });
  waiting.meet(2);
  two.cancel();
  two.wait();
  EXPECT_EQ(answer.get(), 7);
}

TEST(Cancel, ReachesWorkThatIsAwaitedWithATimeout) {
  pool front(fixed(2));
  pool back(fixed(2));
  gate begun;
  const auto part = [&](const std::stop_token& stop) {
    begun.meet(3);
    await_stop(stop);
  };
  task_group whole(front);
  whole.post([&] { EXPECT_TRUE(back.submit(part).wait_for(1h)); });
  whole.post([&] {
    task_group parts(back);
    parts.post(part);
    EXPECT_TRUE(parts.wait_for(1h));
  });
  begun.meet(3);
  whole.cancel();
  whole.wait();
}

TEST(LimiterCallback, MayBlockOnAThreadThatIsItselfInLine) {
  for (const std::size_t permits : {1U, 4U}) {
    limiter door({.min_limit = permits, .max_limit = permits});
    door.acquire().release_overloaded(50ms);
    bool retried = false;
    door.async_acquire([&](limiter::permit first) {
      first.release_overloaded(50ms);
      door.acquire().release();
      retried = true;
    });
    door.acquire().release();
    EXPECT_TRUE(retried);
  }
}

}  // namespace
}  // namespace flyball::test

// Awaited work that is run in place, under holds and bounds, and pools that wait for each other.
#include <list>
#include <mutex>

#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

TEST(RetryAfter, HoldsEveryoneFromTheCallOn) {
  gate door;
  pool workers(fixed(4));
  workers.post([&] {
    this_task::overloaded(1h);
    door.pass();
  });
  door.await_arrivals(1);
  EXPECT_TRUE(workers.stats().held);
  EXPECT_FALSE(workers.submit([] {}).wait_for(30ms));
  door.open();
  workers.shutdown(shutdown_mode::cancel);
}

TEST(RetryAfter, HoldsWorkThatIsRunInPlace) {
  using steady = std::chrono::steady_clock;
  pool workers(fixed(1, 1));
  std::optional<steady::time_point> allowed_from;
  const auto refused = [&](int = 0) {
    EXPECT_GE(steady::now(), allowed_from.value_or(steady::now() - 1s));
    allowed_from = steady::now() + 10ms;
    this_task::overloaded(10ms);
  };
  workers.post([&] {
    refused();
    workers.submit(refused).get();
    task_group(workers).post(refused);
    workers.for_each(std::vector<int>(3), refused);
    workers.for_each(std::list<int>(3), refused);
  });
  workers.wait();
  EXPECT_EQ(workers.stats().failed, 9);
}

TEST(RetryAfter, DoesNotHoldAWaiterWhoseWorkIsCancelled) {
  pool workers(fixed(1));
  task_group group(workers);
  auto waiter = workers.submit([&] {
    this_task::overloaded(1h);
    group.post(boom);
    group.wait();
  });
  await([&] { return workers.stats().blocked == 1; });
  group.cancel();
  EXPECT_NO_THROW(waiter.get());
}

TEST(InPlace, ObeysALoweredLimitAlsoInABlockingScope) {
  for (const bool in_scope : {false, true}) {
    crowd items;
    gate door;
    pool workers(fixed(6));
    for (int i = 0; i < 6; ++i) {
      workers.post([&] {
        door.pass();
        std::optional<blocking_scope> scope;
        if (in_scope) scope.emplace();
        workers.for_each(std::vector<int>(20), [&](int) { items.visit(500us); });
      });
    }
    door.await_arrivals(6);
    workers.resize(2, 2);
    door.open();
    workers.wait();
    EXPECT_LE(items.take_most(), 2);
    EXPECT_EQ(workers.stats().succeeded, 126);
  }
}

TEST(InPlace, TasksThatNeverEndShareTheSlots) {
  gate door;
  std::atomic<int> served = 0;
  pool workers(fixed(3));
  for (int i = 0; i < 3; ++i) {
    workers.post([&] {
      door.pass();
      workers.submit([&] { ++served; }).get();
      while (served < 3) workers.submit([] {}).get();
    });
  }
  door.await_arrivals(3);
  workers.resize(1, 1);
  door.open();
  workers.wait();
  EXPECT_EQ(served, 3);
}

TEST(InPlace, GetsATurnWhenTheSlotsAreTakenByTasksThatNeedItsLock) {
  std::mutex needed;
  gate door;
  pool workers(fixed(3));
  workers.post([&] {
    const std::lock_guard holding(needed);
    door.pass();
    workers.for_each(std::vector<int>(5000), [](int) {});
  });
  door.await_arrivals(1);
  for (int i = 0; i < 2; ++i) workers.post([&] { const std::lock_guard waiting(needed); });
  await([&] { return workers.stats().running == 3 && workers.stats().queued == 0; });
  workers.resize(1, 1);
  door.open();
  workers.wait();
  EXPECT_EQ(workers.stats().succeeded, 5003);
}

TEST(InPlace, LeavesNoTrailInTheQueue) {
  auto witness = std::make_shared<int>();
  pool workers(fixed(1));
  workers.post([&] {
    for (int i = 0; i < 10'000; ++i) {
      // The ticket keeps the result that nobody takes.
      workers.submit([&] { return witness; }, priority::high).wait();
      ASSERT_LT(witness.use_count(), 200);
    }
    EXPECT_EQ(workers.stats().queued, 0);
  });
  workers.wait();
}

TEST(TwoPools, MayWaitForEachOtherWithAnyNumberOfThreads) {
  for (const options& settings : {fixed(1), fixed(3), options{.tuning = {.patience = 1h}}}) {
    pool one(settings);
    pool other(settings);
    std::atomic<int> done = 0;
    const auto there_and_back = [&done](pool& home, pool& away) {
      home.for_each(std::views::iota(0, 50), [&](int) {
        away.for_each(std::views::iota(0, 2), [&](int) { home.submit([&] { ++done; }).get(); });
      });
    };
    std::jthread crossing([&] { there_and_back(other, one); });
    there_and_back(one, other);
    crossing.join();
    EXPECT_EQ(done, 200);
    EXPECT_EQ(one.stats().succeeded, 250);
  }
}

TEST(TwoPools, AChainIsResolvedThoughOneOfThemIsNeverIdle) {
  gate door;
  pool single(fixed(1));
  pool busy(fixed(2));
  occupy(busy, door);
  const auto back = [&] { return single.submit([] { return 42; }).get(); };
  EXPECT_EQ(single.submit([&] { return busy.submit(back).get(); }).get(), 42);
  door.open();
}

TEST(TwoPools, NoGuestComesWhileTheWaitCanStillEnd) {
  gate door;
  pool single(fixed(1));
  pool other(fixed(2));
  const auto thread = [] { return std::this_thread::get_id(); };
  auto first = single.submit([&] {
    other.submit([&] { door.pass(); }).get();
    return thread();
  });
  door.await_arrivals(1);
  auto second = other.submit([&] { return single.submit(thread).get(); });
  EXPECT_FALSE(second.wait_for(1500ms));
  door.open();
  EXPECT_EQ(second.get(), first.get());
}

TEST(TwoPools, ATaskThatAPoolWaitsForMayShutItDownButNotWaitForIt) {
  pool one(fixed(1));
  pool other(fixed(1));
  const auto awaited = [&] {
    EXPECT_THROW(one.wait(), std::logic_error);
    one.shutdown();
  };
  one.submit([&] { other.submit(awaited).get(); }).get();
  EXPECT_THROW(one.post([] {}), pool_closed);
}

TEST(TwoPools, MayFillEachOthersQueues) {
  std::array<pool, 2> pools{pool(fixed(2, 8)), pool(fixed(1, 8))};
  std::atomic<int> done = 0;
  const std::function<void(int)> crawl = [&](int depth) {
    for (int i = 0; depth > 0 && i < 10; ++i)
      pools.at(depth % 2).post([&crawl, depth] { crawl(depth - 1); });
    ++done;
  };
  crawl(4);
  await([&] { return done == 11'111; });
  for (pool& one : pools) one.wait();
}

TEST(TwoPools, InAPipelineKeepTheirBounds) {
  crowd late;
  pool second(fixed(1, 4));
  pool first({.max_threads = 3});
  first.for_each(std::views::iota(0, 100), [&](int) {
    second.post([&] { late.visit(200us); });
    EXPECT_LE(second.stats().queued, 4);
    second.submit([&] { late.visit(200us); }).get();
  });
  second.wait();
  EXPECT_EQ(late.take_most(), 1);
}

TEST(TwoPools, ALocalOneMayUseThePoolOfItsOwner) {
  pool outer(fixed(1));
  const auto nested = [&] {
    int answer = 0;
    pool(fixed(1)).post([&] { answer = outer.submit([] { return 42; }).get(); });
    return answer;
  };
  EXPECT_EQ(outer.submit(nested).get(), 42);
}

}  // namespace
}  // namespace flyball::test

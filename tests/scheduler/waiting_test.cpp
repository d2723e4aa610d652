// Futures, groups, for_each and timers.
#include <list>
#include <memory>
#include <numeric>
#include <sstream>

#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

TEST(Future, ReturnsValuesReferencesAndNothing) {
  int place = 0;
  pool workers;
  EXPECT_EQ(*workers.submit([] { return std::make_unique<int>(42); }).get(), 42);
  EXPECT_EQ(&workers.submit([&]() -> int& { return place; }).get(), &place);
  auto done = workers.submit([] {});
  done.get();
  EXPECT_FALSE(done.valid());
  EXPECT_THROW(done.get(), std::logic_error);
  EXPECT_EQ(workers.stats().succeeded, 3);
}

TEST(Future, P6_DeliversAnErrorOnceOrHandsItToThePool) {
  pool workers;
  EXPECT_EQ(error_of([&] { workers.submit(boom).get(); }), "boom");
  EXPECT_NO_THROW(workers.wait());
  workers.submit(boom);
  EXPECT_EQ(error_of([&] { workers.wait(); }), "boom");
}

TEST(Future, SaysThatItWasCancelledAndOutlivesThePool) {
  future<int> by_hand;
  future<int> by_shutdown;
  {
    pool workers;
    workers.pause();
    by_hand = workers.submit([] { return 1; });
    by_shutdown = workers.submit([] { return 2; });
    EXPECT_FALSE(by_hand.wait_for(2ms));
    EXPECT_TRUE(by_hand.cancel());
    workers.shutdown(shutdown_mode::cancel);
    EXPECT_EQ(workers.stats().cancelled, 2);
  }
  EXPECT_TRUE(by_shutdown.cancelled());
  EXPECT_THROW(by_shutdown.get(), task_cancelled);
  EXPECT_THROW(by_hand.get(), task_cancelled);
}

int fibonacci(pool& workers, int n) {
  if (n < 2) return n;
  auto first = workers.submit([&workers, n] { return fibonacci(workers, n - 1); });
  auto second = workers.submit([&workers, n] { return fibonacci(workers, n - 2); });
  return first.get() + second.get();
}

TEST(Future, P4_RecursesOnAnyNumberOfThreads) {
  for (const options& settings : {fixed(1), fixed(3, 4), options{.max_threads = 32}}) {
    pool workers(settings);
    EXPECT_EQ(workers.submit([&] { return fibonacci(workers, 18); }).get(), 2584);
    workers.wait();
    EXPECT_EQ(workers.stats().succeeded, 8361);
  }
}

TEST(Future, P5_AWaiterRunsOnlyWhatItWaitsFor) {
  std::string order;
  pool workers(fixed(1));
  workers.post([&] {
    workers.post([&] { order += "unrelated "; });
    workers.submit([&] { order += "awaited "; }).get();
    order += "waiter ";
  });
  workers.wait();
  EXPECT_EQ(order, "awaited waiter unrelated ");
}

TEST(BlockingScope, GetsAStandInAtOnce) {
  gate barrier;
  pool workers({.tuning = {.patience = 1h}});
  for (int i = 0; i < 100; ++i) {
    workers.post([&] {
      const blocking_scope waiting;
      barrier.meet(100);
    });
  }
  workers.wait();
  EXPECT_EQ(workers.stats().blocked, 0);
}

TEST(TaskGroup, WaitsForItsOwnTasksOnly) {
  gate door;
  std::atomic<int> runs = 0;
  pool workers(fixed(2));
  occupy(workers, door);
  task_group group(workers);
  for (int round = 1; round <= 2; ++round) {
    group.post(boom);
    for (int i = 0; i < 500; ++i) group.post([&] { group.post([&] { ++runs; }); });
    EXPECT_EQ(error_of([&] { group.wait(); }), "boom");
    EXPECT_EQ(runs, 500 * round);
  }
  door.open();
  EXPECT_NO_THROW(workers.wait());
}

TEST(TaskGroup, WorksInsideATaskOnOneThread) {
  int runs = 0;
  pool workers(fixed(1, 4));
  workers.post([&] {
    task_group group(workers);
    for (int i = 0; i < 100; ++i) group.post([&] { group.post([&] { ++runs; }); });
    group.post([&] { group.wait(); });
    EXPECT_THROW(group.wait(), std::logic_error);
    EXPECT_EQ(runs, 100);
  });
  workers.wait();
}

TEST(TaskGroup, CancelsItsOwnTasksOnly) {
  gate started;
  pool workers(fixed(1));
  task_group group(workers);
  group.post([&](const std::stop_token& stop) {
    started.meet(1);
    await_stop(stop);
  });
  for (int i = 0; i < 100; ++i) group.post(boom);
  auto other = workers.submit([](const std::stop_token& stop) { return stop.stop_requested(); });
  started.await_arrivals(1);
  EXPECT_FALSE(group.wait_for(1ms));
  group.cancel();
  group.post(boom);
  group.wait();
  EXPECT_FALSE(other.get());
  EXPECT_EQ(workers.stats().cancelled, 101);
}

TEST(TaskGroup, HandsAnUndeliveredErrorToThePool) {
  pool workers;
  task_group(workers).post(boom);
  EXPECT_EQ(error_of([&] { workers.wait(); }), "boom");
}

TEST(ForEach, TakesAnyInputRange) {
  pool workers({.queue_capacity = 16});
  std::vector<int> numbers(100'000, 1);
  workers.for_each(numbers, [](int& number) { ++number; });
  EXPECT_EQ(std::ranges::count(numbers, 2), 100'000);
  EXPECT_EQ(workers.stats().succeeded, 100'000);

  std::atomic<int> sum = 0;
  workers.for_each(std::list{1, 2, 3}, [&](const auto& number) { sum += number; });
  std::istringstream text("10 20 30");
  workers.for_each(std::views::istream<int>(text),
                   [&](int number, const std::stop_token&) { sum += number; });
  workers.for_each(std::views::iota(0, 1000) | std::views::filter([](int n) { return n == 100; }),
                   [&](int n) { sum += n; });
  workers.for_each(std::vector<int>(), [](int) { boom(); });
  EXPECT_EQ(sum, 166);
}

template <class Items>
class ForEachOver : public testing::Test {};
using containers = testing::Types<std::vector<int>, std::list<int>>;
TYPED_TEST_SUITE(ForEachOver, containers, );

TYPED_TEST(ForEachOver, FinishesTheRestAfterAnError) {
  std::atomic<int> runs = 0;
  pool workers;
  const auto tenth_throws = [&](int) {
    if (++runs % 10 == 0) boom();
  };
  EXPECT_EQ(error_of([&] { workers.for_each(TypeParam(1000), tenth_throws); }), "boom");
  EXPECT_EQ(runs, 1000);
  EXPECT_EQ(workers.stats().failed, 100);
}

TYPED_TEST(ForEachOver, SpreadsBlockingItemsThatFollowTinyOnes) {
  TypeParam items(20'000);
  std::iota(items.begin(), items.end(), 0);
  gate barrier;
  pool workers(fixed(6));
  workers.for_each(items, [&](int item) {
    if (item >= 15'000 && item < 15'006) barrier.meet(6);
  });
  EXPECT_EQ(workers.stats().succeeded, 20'000);
}

TYPED_TEST(ForEachOver, NestsOnOneThread) {
  int runs = 0;
  pool workers(fixed(1, 2));
  workers.for_each(TypeParam(30),
                   [&](int) { workers.for_each(TypeParam(30), [&](int) { ++runs; }); });
  EXPECT_EQ(runs, 900);
}

TYPED_TEST(ForEachOver, SaysWhenShutdownCutItShort) {
  pool workers(fixed(1));
  const std::jthread canceller([&] {
    await([&] { return workers.stats().running == 1 && workers.stats().queued > 0; });
    workers.shutdown(shutdown_mode::cancel);
  });
  EXPECT_THROW(
      workers.for_each(TypeParam(1000), [](int, const std::stop_token& stop) { await_stop(stop); }),
      std::runtime_error);
  EXPECT_LE(workers.stats().succeeded, 1);
}

TEST(ForEach, IsNotCancelledOnceEveryItemHasStarted) {
  pool workers(fixed(1));
  EXPECT_NO_THROW(
      workers.for_each(std::vector<int>(1), [&](int) { workers.shutdown(shutdown_mode::cancel); }));
  EXPECT_EQ(workers.stats().succeeded, 1);
  EXPECT_EQ(workers.stats().cancelled, 0);
}

TEST(Timer, FiresInOrderAndNotEarly) {
  std::string order;
  std::atomic<bool> last = false;
  pool workers(fixed(1));
  const auto start = std::chrono::steady_clock::now();
  const timer cancelled = workers.post_after(1h, [&] { order += 'x'; });
  workers.post_after(20ms, [&] { order += 'a'; });
  const timer fired = workers.post_after(40ms, [&] { last = true; });
  EXPECT_TRUE(cancelled.cancel());
  EXPECT_FALSE(cancelled.cancel());
  await([&] { return last.load(); });
  EXPECT_GE(std::chrono::steady_clock::now() - start, 40ms);
  EXPECT_EQ(order, "a");
  EXPECT_FALSE(fired.cancel());
}

TEST(Timer, RepeatsWithoutOverlapDespiteErrorsUntilCancelled) {
  crowd runs;
  pool workers(fixed(4));
  const timer beat = workers.post_every(200us, [&] {
    runs.visit(1ms);
    boom();
  });
  await([&] { return workers.stats().failed >= 10; });
  EXPECT_TRUE(beat.cancel());
  EXPECT_THROW(workers.wait(), std::runtime_error);
  const auto settled = workers.stats().failed;
  std::this_thread::sleep_for(10ms);
  EXPECT_EQ(workers.stats().failed, settled);
  EXPECT_EQ(runs.take_most(), 1);
  EXPECT_THROW(workers.post_every(0s, [] {}), std::invalid_argument);
}

TEST(Timer, PassesAFullQueueAndEndsWithThePool) {
  gate door;
  pool workers(fixed(1, 1));
  occupy(workers, door);
  workers.post([] {});
  workers.post_after(0s, [] {});
  const timer never = workers.post_after(std::chrono::hours::max(), boom);
  await([&] { return workers.stats().queued == 2; });
  door.open();
  workers.shutdown();
  EXPECT_EQ(workers.stats().succeeded, 3);
  EXPECT_EQ(workers.stats().cancelled, 1);
  EXPECT_FALSE(never.cancel());
}

}  // namespace
}  // namespace flyball::test

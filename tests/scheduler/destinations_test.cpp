#include <mutex>

#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

options one_at_each(std::size_t threads, std::size_t capacity = 65536) {
  options made = fixed(threads, capacity);
  made.each_destination.max_limit = 1;
  return made;
}

// Nothing more starts for that key within the test.
void hold_destination(pool& workers, const std::string& key) {
  workers.submit(key, [] { this_task::overloaded(1h); }).get();
}

TEST(Destinations, ABacklogHoldsNoThreadAndKeepsItsOrder) {
  pool workers(one_at_each(2));
  gate door;
  std::vector<int> order;
  workers.post("slow", [&] { door.pass(); });
  for (int i = 0; i < 100; ++i) workers.post("slow", [&order, i] { order.push_back(i); });
  door.await_arrivals(1);
  EXPECT_EQ(workers.submit("quick", [] { return 1; }).get(), 1);
  EXPECT_EQ(workers.submit([] { return 2; }).get(), 2);

  const destination_stats busiest = workers.destinations(1).at(0);
  EXPECT_EQ(busiest.key, "slow");
  EXPECT_EQ(busiest.running, 1);
  EXPECT_EQ(busiest.queued, 100);
  EXPECT_EQ(workers.stats().queued, 100);
  door.open();
  workers.wait();
  EXPECT_TRUE(std::ranges::is_sorted(order));
  EXPECT_EQ(workers.stats().succeeded, 103);
  EXPECT_EQ(workers.stats().running + workers.stats().blocked + workers.stats().queued, 0);
}

TEST(Destinations, WidenBeyondThePoolsOwnLimitButNotItsBound) {
  std::atomic<bool> announced{false};
  pool workers({.max_threads = 12, .on_decision = [&](const decision& made) {
                  if (made.destination == "wide") announced = true;
                }});
  crowd inside;
  int most = 0;
  while (most < 12) {
    for (int i = 0; i < 200; ++i) workers.post("wide", [&] { inside.visit(5ms); });
    workers.wait();
    most = inside.take_most();
  }
  EXPECT_EQ(most, 12);
  await([&] { return announced.load(); });
}

TEST(Destinations, ARetryAfterHoldsOnlyItsOwn) {
  pool workers;
  hold_destination(workers, "held");
  auto later = workers.submit("held", [] {});
  workers.submit("free", [] {}).get();
  workers.submit([] {}).get();
  EXPECT_FALSE(workers.stats().held);
  EXPECT_TRUE(workers.destinations().at(0).held || workers.destinations().at(1).held);
  EXPECT_TRUE(later.cancel());
  workers.wait();
  EXPECT_EQ(workers.stats().cancelled, 1);
  EXPECT_EQ(workers.stats().failed, 1);
}

TEST(Destinations, ErrorsArriveAndBadOnesAreRefused) {
  pool workers;
  workers.post("a", boom);
  EXPECT_EQ(error_of([&] { workers.wait(); }), "boom");
  EXPECT_EQ(error_of([&] { workers.submit("a", boom).get(); }), "boom");
  task_group group(workers);
  group.post("b", boom);
  EXPECT_EQ(error_of([&] { group.wait(); }), "boom");
  EXPECT_TRUE(contains(error_of([&] { workers.post(std::string(1025, 'k'), [] {}); }), "1,024"));
  EXPECT_TRUE(contains(error_of([&] { group.post({"a", -1}, [] {}); }), "weight"));
  EXPECT_TRUE(contains(error_of([&] { workers.submit({"a", INFINITY}, [] {}); }), "weight"));
  EXPECT_TRUE(
      contains(error_of([] { pool({.each_destination = {.max_limit = 0}}); }), "max_limit"));
  EXPECT_TRUE(contains(error_of([] { pool({.rate = {.starts = 0}}); }), "rate.starts"));
}

TEST(Destinations, ACancelNeedsNeitherAWorkerNorTheEndOfAHold) {
  pool workers(fixed(1));
  hold_destination(workers, "held");
  workers.pause();
  task_group group(workers);
  for (const char* key : {"held", "free"}) group.post(key, [] { FAIL(); });
  group.cancel();
  group.post("free", [] { FAIL(); });
  group.wait();
  workers.wait();
  EXPECT_EQ(workers.stats().cancelled, 3);

  workers.post("held", [] { FAIL(); });
  auto last = workers.submit("held", [] { FAIL(); });
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_THROW(last.get(), task_cancelled);
  EXPECT_EQ(workers.stats().cancelled, 5);
  EXPECT_THROW(workers.post("free", [] {}), pool_closed);
}

TEST(Destinations, ADrainRunsWhatWaitsAndWhatThatPosts) {
  std::atomic<int> ran{0};
  {
    pool workers({.each_destination = {.rate = {.starts = 500, .burst = 1}}});
    for (int i = 0; i < 10; ++i) workers.post("a", [&] { workers.post("b", [&] { ++ran; }); });
  }
  EXPECT_EQ(ran, 10);
}

int tree_at_one_destination(pool& workers, int depth) {
  if (depth == 0) return 1;
  int left = 0;
  task_group group(workers);
  group.post("host", [&] { left = tree_at_one_destination(workers, depth - 1); });
  const int right =
      workers.submit("host", [&] { return tree_at_one_destination(workers, depth - 1); }).get();
  group.wait();
  return left + right;
}

TEST(Destinations, ATaskMayWaitForOthersOfItsDestinationOnAnyPool) {
  for (const std::size_t threads : {1, 2, 16}) {
    pool workers(one_at_each(threads));
    EXPECT_EQ(workers.submit([&] { return tree_at_one_destination(workers, 5); }).get(), 32);
  }
}

TEST(Destinations, AFullLineBlocksTheProducerUntilAShutdown) {
  pool workers(one_at_each(2, 4));
  hold_destination(workers, "held");
  std::atomic<int> accepted{0};
  const std::jthread producer([&] {
    EXPECT_FALSE(error_of<pool_closed>([&] {
                   for (;; ++accepted) workers.post("held", [] {});
                 }).empty());
  });
  await([&] { return accepted == 4; });
  pool other;
  const auto feed = [&] {
    static_cast<void>(error_of<pool_closed>([&] {
      for (;; ++accepted) workers.post("held", [] {});
    }));
  };
  workers.post(feed);
  other.post(feed);
  std::this_thread::sleep_for(1300ms);  // longer than a task waits for a line that stands still
  EXPECT_EQ(accepted, 4);
  workers.shutdown(shutdown_mode::cancel);
}

TEST(Destinations, ATasksChildrenGoFirstAndInTheirOwnOrder) {
  pool workers(one_at_each(4));
  gate door;
  std::string order;
  workers.post("log", [&] { door.pass(); });
  workers.post("log", [&] { order += 'z'; });
  door.await_arrivals(1);
  workers.post("parent", [&] {
    task_group group(workers);
    for (const char letter : {'a', 'b', 'c'}) group.post("log", [&, letter] { order += letter; });
    door.open();
  });
  workers.wait();
  EXPECT_EQ(order, "abcz");
}

TEST(Destinations, ATaskMayDestroyItsPoolWhileOthersWaitForItsSlot) {
  for (const std::size_t threads : {1, 4}) {
    auto workers = std::make_unique<pool>(one_at_each(threads));
    gate posted;
    const auto ran = std::make_shared<std::atomic<int>>(0);
    workers->post("a", [&, ran] {
      posted.pass();
      workers.reset();
      *ran += 10;
    });
    workers->post("a", [ran] { ++*ran; });
    posted.open();
    await([&] { return *ran == 11; });
  }
}

TEST(Destinations, PoolsThatUseEachOtherDoNotJam) {
  for (const std::size_t threads : {1, 4}) {
    pool one(one_at_each(threads));
    pool other(fixed(threads));
    const auto back = [&] { return one.submit("host", [] { return 7; }).get(); };
    const auto there = [&] { return other.submit(back).get(); };
    EXPECT_EQ(one.submit(there).get(), 7);
    EXPECT_EQ(one.submit("host", there).get(), 7);
  }
}

TEST(Destinations, TheLargestWeightsDoNoHarm) {
  pool workers;
  for (int i = 0; i < 200; ++i) {
    workers.post({"a", 1e308}, [] { std::this_thread::sleep_for(1ms); });
    workers.post([] {
      std::this_thread::sleep_for(1ms);
      this_task::set_weight(1e308);
    });
  }
  workers.wait();
  EXPECT_EQ(workers.stats().succeeded, 400);
}

TEST(Destinations, OtherTasksGetTheirTurnOnAFullPool) {
  pool workers(fixed(1));
  std::atomic<bool> done{false};
  const std::function<void()> again = [&] {
    if (!done) workers.post("busy", again);
  };
  workers.post("busy", again);
  workers.submit([&] { done = true; }).get();
  workers.wait();
}

// Lateness can only make these longer.
template <class F>
seconds time_at_rate(const options& settings, const F& work) {
  pool workers(settings);
  const auto began = std::chrono::steady_clock::now();
  work(workers);
  workers.wait();
  return std::chrono::steady_clock::now() - began;
}

TEST(StatedRate, CoversEveryWayToStartATask) {
  const options paced{.min_threads = 4, .rate = {.starts = 500, .burst = 1}};
  const std::vector<std::function<void(pool&)>> ways{
      [](pool& workers) {
        for (int i = 0; i < 51; ++i) workers.post([] {});
      },
      [](pool& workers) {
        for (int i = 0; i < 51; ++i) i % 2 == 0 ? workers.post([] {}) : workers.post("a", [] {});
      },
      [](pool& workers) { workers.for_each(std::vector<int>(51), [](int) {}); },
      [](pool& workers) {
        workers.post([&] {
          task_group group(workers);
          for (int i = 0; i < 25; ++i) group.post([&] { workers.submit([] {}).get(); });
          group.wait();
        });
      },
      [](pool& workers) { from(std::vector<int>(51)).map(workers, [](int) {}).run(); },
      [](pool& workers) {
        workers.submit([] { this_task::set_weight(50); }).get();
        workers.post([] {});
      },
      [](pool& workers) {
        for (int i = 0; i < 3; ++i) workers.post({"", 25}, [] {});
      }};
  for (const auto& way : ways) EXPECT_GE(time_at_rate(paced, way), 99.9ms);
}

TEST(StatedRate, IsNotSpentOnAnythingElseAndDelaysNoCancel) {
  pool workers({.rate = {.starts = 1, .per = 1h, .burst = 6}});
  workers.for_each(std::vector<int>(2), [](int) {});
  workers.submit({"a", 3}, [] { this_task::set_weight(1); }).get();
  workers.for_each(std::vector<int>(3), [](int) {});
  auto plain = workers.submit([] {});
  auto destined = workers.submit("a", [] {});
  EXPECT_FALSE(plain.wait_for(20ms) || destined.ready());
  EXPECT_TRUE(plain.cancel() && destined.cancel());
  workers.wait();
  workers.post([] {});
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_EQ(workers.stats().cancelled, 3);
}

}  // namespace
}  // namespace flyball::test

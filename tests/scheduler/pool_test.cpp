// P1 to P12 are faults reported against other pools.
#include <pthread.h>

#include <array>
#include <memory>
#include <mutex>
#include <numeric>
#include <set>

#include "scheduler/coroutine.hpp"
#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

TEST(Pool, RunsAnyMovableCallableAndDestroysIt) {
  struct alignas(256) wide {
    std::array<int, 100> values{7};
  };
  const auto witness = std::make_shared<int>();
  std::atomic<int> sum = 0;
  pool workers;
  EXPECT_EQ(workers.stats().threads, 0);
  workers.post([&sum, witness, one = std::make_unique<int>(1)] { sum += *one; });
  workers.post([&sum, witness, big = wide()] { sum += big.values[0]; });
  workers.post(
      [&sum](const std::stop_token& stop) { return sum += stop.stop_possible() ? 10 : 0; });
  workers.wait();
  EXPECT_EQ(sum, 18);
  EXPECT_EQ(witness.use_count(), 1);
  EXPECT_EQ(workers.stats().succeeded, 3);
}

TEST(Pool, NamesABadOption) {
  EXPECT_TRUE(contains(error_of([] { pool({.min_threads = 0}); }), "min_threads is 0"));
  EXPECT_TRUE(
      contains(error_of([] { pool({.min_threads = 9, .max_threads = 8}); }), "max_threads is 8"));
  EXPECT_TRUE(contains(error_of([] { pool({.queue_capacity = 0}); }), "queue_capacity"));
  EXPECT_TRUE(contains(error_of([] { pool({.tuning = {.required_gain = 0.01}}); }), "Eq. 1"));
}

TEST(Pool, OneThreadKeepsTheOrder) {
  std::vector<int> order;
  pool workers(fixed(1, 1000));
  for (int i = 0; i < 50'000; ++i) workers.post([&order, i] { order.push_back(i); });
  workers.wait();
  EXPECT_EQ(order.size(), 50'000);
  EXPECT_TRUE(std::ranges::is_sorted(order));
}

TEST(Pool, P1_ShortLives) {
#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
  constexpr int lives = 2000;  // a sanitizer makes each thread's start ten times dearer
#else
  constexpr int lives = 20'000;
#endif
  for (int life = 0; life < lives; ++life) {
    std::atomic<int> runs = 0;
    {
      pool workers;
      for (int i = 0; i < life % 4; ++i) workers.post([&runs] { ++runs; });
    }
    ASSERT_EQ(runs, life % 4);
  }
}

TEST(Pool, P2_ManyWaiters) {
  gate door;
  pool workers;
  occupy(workers, door);
  std::vector<std::jthread> waiters(3);
  for (auto& waiter : waiters) waiter = std::jthread([&] { workers.wait(); });
  EXPECT_FALSE(workers.wait_for(5ms));
  EXPECT_FALSE(workers.wait_until(std::chrono::system_clock::now() + 5ms));
  door.open();
  EXPECT_TRUE(workers.wait_for(std::chrono::hours::max()));
}

TEST(Pool, P3_BothSleepersWake) {
  pool workers(fixed(2));
  for (int round = 0; round < 1000; ++round) {
    gate barrier;
    for (int i = 0; i < 2; ++i) workers.post([&] { barrier.meet(2); });
    workers.wait();
  }
  EXPECT_EQ(workers.stats().succeeded, 2000);
}

TEST(Pool, P3_ClaimedTasksStayStealable) {
  pool workers(fixed(4));
  for (int round = 0; round < 50; ++round) {
    gate barrier;
    for (int i = 0; i < 3000; ++i) workers.post([] {});
    for (int i = 0; i < 4; ++i) workers.post([&] { barrier.meet(4); });
    workers.wait();
  }
  EXPECT_EQ(workers.stats().succeeded, 50 * 3004);
}

TEST(Pool, P4_WaitingForItselfIsAnError) {
  pool workers(fixed(1));
  EXPECT_THROW(workers.submit([&] { workers.wait(); }).get(), std::logic_error);
}

TEST(Pool, P6_AnErrorArrivesOnce) {
  std::atomic<int> runs = 0;
  pool workers(fixed(2));
  workers.post(boom);
  for (int i = 0; i < 100; ++i) workers.post([&] { ++runs; });
  EXPECT_EQ(error_of([&] { workers.wait(); }), "boom");
  EXPECT_NO_THROW(workers.wait());
  EXPECT_EQ(runs, 100);
  EXPECT_EQ(workers.stats().failed, 1);
}

TEST(Pool, NoErrorIsSwallowed) {
  std::atomic<int> handled = 0;
  pool handling({.on_error = [&](const std::exception_ptr&) { ++handled; }});
  handling.post(boom);
  handling.post(this_task::fail);
  EXPECT_NO_THROW(handling.wait());
  EXPECT_EQ(handled, 1);
  EXPECT_EQ(handling.stats().failed, 2);

  std::string warning;
  pool({.on_warning = [&](std::string_view text) { warning = text; }}).post(boom);
  EXPECT_TRUE(contains(warning, "boom"));
}

TEST(Pool, P7_EachTaskRunsOnceWhileTheLimitSwings) {
  std::vector<std::atomic<int>> runs(20'000);
  {
    pool workers({.queue_capacity = 500});
    for (int parent = 0; parent < 200; ++parent) {
      workers.post([&, parent] {
        for (int i = 0; i < 100; ++i) workers.post([&runs, id = 100 * parent + i] { ++runs[id]; });
      });
      const std::size_t size = 1 + parent * 7 % 16;
      workers.resize(parent % 2 == 0 ? size : 1, size);
      std::this_thread::sleep_for(100us);
    }
  }
  EXPECT_EQ(std::count(runs.begin(), runs.end(), 1), 20'000);
}

TEST(Pool, ALowerLimitDoesNotWaitForTheBacklog) {
  crowd tasks;
  gate door;
  pool workers(fixed(8));
  occupy(workers, door, 8);
  for (int i = 0; i < 100; ++i) workers.post([&] { tasks.visit(200us); });
  workers.resize(2, 2);
  door.open();
  workers.wait();
  EXPECT_LE(tasks.take_most(), 2);
  await([&] { return workers.stats().threads == 2; });
}

TEST(Pool, P11_TheCapacityIsExact) {
  gate door;
  pool workers(fixed(1, 5));
  occupy(workers, door);
  std::jthread([&] { workers.post([] {}); }).join();
  int accepted = 1;
  while (workers.try_post([] {})) ++accepted;
  EXPECT_EQ(accepted, 5);
  EXPECT_EQ(workers.stats().queued, 5);

  auto refused = [kept = std::make_unique<int>(1)] { return kept != nullptr; };
  EXPECT_FALSE(workers.try_post_for(3ms, std::move(refused)));
  EXPECT_TRUE(refused());  // NOLINT(*-use-after-move): a refusal must leave it alone
  const std::jthread blocked([&] { workers.post([] {}); });
  door.open();
}

TEST(Pool, P11_MemoryStaysFlatBehindAnyProducer) {
  for (const bool from_task : {false, true}) {
    const auto alive = std::make_shared<int>();
    long most = 0;
    pool workers(fixed(2, 1000));
    const auto produce = [&] {
      for (int i = 0; i < (from_task ? 100'000 : 1'000'000); ++i) {
        workers.post([alive, payload = std::array<char, 1024>()] { return payload[0]; });
        most = std::max(most, alive.use_count());
      }
    };
    from_task ? workers.post(produce) : produce();
    workers.wait();
    EXPECT_LE(most, 1010);
  }
}

TEST(Pool, P11_ShutdownFreesBlockedProducers) {
  pool workers(fixed(1, 1));
  workers.post(await_stop);
  workers.post([] {});
  const std::jthread producer([&] { EXPECT_THROW(workers.post([] {}), pool_closed); });
  std::this_thread::sleep_for(10ms);
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_EQ(workers.stats().cancelled, 1);
}

TEST(Pool, P11_TasksPostingToAFullQueueDoNotHang) {
  for (const std::size_t threads : {1, 3}) {
    pool workers(fixed(threads, 2));
    std::mutex needed_by_all;
    for (int i = 0; i < 3; ++i) {
      workers.post([&] {
        const std::lock_guard holding(needed_by_all);
        for (int k = 0; k < 1000; ++k)
          workers.post([&] { const std::lock_guard waiting(needed_by_all); });
      });
    }
    workers.wait();
    EXPECT_EQ(workers.stats().succeeded, 3003);
  }
}

TEST(Pool, PausesAndResumes) {
  pool workers;
  workers.pause();
  workers.post([] {});
  EXPECT_FALSE(workers.wait_for(20ms));
  EXPECT_EQ(workers.stats().queued, 1);
  workers.resume();
  workers.wait();
  workers.pause();
  workers.post([&] { workers.post([] {}); });
  workers.shutdown();
  EXPECT_EQ(workers.stats().succeeded, 3);
  EXPECT_EQ(workers.stats().threads, 0);
  EXPECT_THROW(workers.post([] {}), pool_closed);
  EXPECT_THROW(static_cast<void>(workers.try_post([] {})), pool_closed);
}

TEST(Pool, PrioritiesOrderWithoutStarving) {
  std::string order;
  pool workers(fixed(1));
  workers.pause();
  workers.post([&] { order += 'l'; }, priority::low);
  for (int i = 0; i < 2; ++i) workers.post([&] { order += 'n'; });
  for (int i = 0; i < 100; ++i) workers.post([&] { order += 'h'; }, priority::high);
  workers.resume();
  workers.wait();
  EXPECT_EQ(order.find('n'), 16);
  EXPECT_EQ(order.find('l'), 64);
}

TEST(Pool, ATaskThatKeepsPostingStarvesNobody) {
  std::atomic<bool> done = false;
  pool workers(fixed(1));
  const std::function<void()> again = [&] {
    if (!done) workers.post(again);
  };
  workers.post(again);
  workers.post([&] { done = true; }, priority::low);
  workers.wait();
  EXPECT_TRUE(done);
}

TEST(Pool, WorkersHaveHooksNamesAndProcessors) {
  std::mutex mutex;
  std::multiset<std::size_t> live;
  options settings = fixed(3);
  settings.name = "a-very-long-pool-name";
  settings.pin_threads = true;
  settings.on_worker_start = [&](std::size_t number) {
    std::array<char, 16> name{};
    pthread_getname_np(pthread_self(), name.data(), name.size());
    EXPECT_EQ(name.data(), "a-very-long-p-" + std::to_string(number));
    cpu_set_t allowed{};
    pthread_getaffinity_np(pthread_self(), sizeof allowed, &allowed);
    EXPECT_EQ(CPU_COUNT(&allowed), 1);
    const std::lock_guard guard(mutex);
    live.insert(number);
  };
  settings.on_worker_stop = [&](std::size_t number) {
    const std::lock_guard guard(mutex);
    live.erase(number);
  };
  gate door;
  pool workers(settings);
  occupy(workers, door, 3);
  EXPECT_EQ(live, (std::multiset<std::size_t>{0, 1, 2}));
  door.open();
  workers.shutdown();
  EXPECT_TRUE(live.empty());
}

TEST(Pool, CanBeDestroyedByItsOwnTask) {
  std::atomic<int> runs = 0;
  auto workers = std::make_unique<pool>(fixed(1));
  gate door;
  workers->post([&] {
    door.pass();
    workers.reset();
    runs += 100;
  });
  workers->post([&] { ++runs; });
  door.open();
  await([&] { return runs >= 100; });
  EXPECT_EQ(runs, 101);
  std::this_thread::sleep_for(50ms);  // the thread ends on its own
}

detached hop(pool* workers, std::string* story) {
  const auto before = std::this_thread::get_id();
  try {
    co_await workers->schedule();
    *story += std::this_thread::get_id() != before ? "moved " : "stayed ";
  } catch (const std::exception& error) {
    *story += error.what();
  }
}

TEST(Pool, ResumesCoroutines) {
  std::string story;
  pool workers;
  hop(&workers, &story);
  workers.wait();
  workers.pause();
  hop(&workers, &story);
  workers.shutdown(shutdown_mode::cancel);
  hop(&workers, &story);
  EXPECT_EQ(story, std::string("moved ") + task_cancelled().what() + pool_closed().what());
}

}  // namespace
}  // namespace flyball::test

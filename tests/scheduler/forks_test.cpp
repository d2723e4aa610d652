// Groups and futures that a task makes on its own pool, whose children start out on its worker.
#include <array>
#include <bit>
#include <memory>
#include <random>
#include <string>

#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

template <class F>
void in_task(pool& workers, const F& body) {
  workers.submit(body).get();
}

// Calls `innermost` under `depth` groups, each of which has a second child that has not started.
template <class F>
void descend(pool& workers, int depth, std::atomic<int>& siblings, const F& innermost) {
  if (depth == 0) return innermost();
  task_group group(workers);
  group.post([&, depth] { descend(workers, depth - 1, siblings, innermost); });
  group.post([&] { ++siblings; });
  group.wait();
}

// Returns its number of nodes.
int random_tree(pool& workers, unsigned seed, int depth, std::atomic<int>& nodes) {
  ++nodes;
  std::minstd_rand random(seed + 1);
  random.discard(3);
  std::atomic<int> below = 0;
  std::array<task_group, 2> groups{task_group(workers), task_group(workers)};
  std::vector<future<int>> futures;
  for (auto left = depth > 0 ? random() % 7 : 0; left > 0; --left) {
    const auto child = [&, next = random()] {
      return random_tree(workers, next, depth - 1, nodes);
    };
    switch (random() % 5) {
      case 0: futures.push_back(workers.submit(child)); break;
      case 1: groups[0].post([&, child](const std::stop_token&) { below += child(); }); break;
      case 2: groups[0].wait(); break;
      default: groups[random() % 2].post([&, child] { below += child(); });
    }
  }
  groups[1].wait();
  std::shuffle(futures.begin(), futures.end(), random);
  for (future<int>& one : futures) below += one.get();
  groups[0].wait();
  return below + 1;
}

TEST(Forks, EachNodeOfARandomTreeRunsOnceAndIsCounted) {
  for (unsigned seed = 0; seed < 40; ++seed) {
    std::atomic<int> nodes = 0;
    pool workers(seed % 2 == 0 ? fixed(1 + seed % 3, 1 + seed * seed) : options{.max_threads = 16});
    const int total = workers.submit([&] { return random_tree(workers, seed, 7, nodes); }).get();
    workers.wait();
    EXPECT_EQ(total, nodes) << seed;
    EXPECT_EQ(workers.stats().succeeded, total) << seed;
    EXPECT_EQ(workers.stats().queued, 0) << seed;
  }
}

TEST(Forks, KeepTheirOrderAmongOtherPostsOnOneThread) {
  std::string order;
  const auto say = [&](char letter) { return [&order, letter] { order += letter; }; };
  pool workers(fixed(1));
  std::unique_ptr<task_group> lasting;
  workers.post([&] {
    lasting = std::make_unique<task_group>(workers);
    task_group group(workers);
    group.post(say('a'));
    lasting->post(say('c'));
    group.post(say('b'));
    workers.submit(say('d'));
    group.wait();
    workers.post(say('e'));
    workers.submit(say('f'));
    lasting->post(say('g'));
  });
  workers.wait();
  EXPECT_EQ(order, "abcdefg");
}

TEST(Forks, CountAsQueuedAndFillTheQueue) {
  pool workers(fixed(1, 4));
  in_task(workers, [&] {
    task_group group(workers);
    for (int i = 0; i < 3; ++i) group.post([] {});
    auto last = workers.submit([] {});
    EXPECT_EQ(workers.stats().queued, 4);
    EXPECT_FALSE(workers.try_post([] {}));
    group.wait();
    last.get();
    EXPECT_EQ(workers.stats().queued, 0);
    EXPECT_TRUE(workers.try_post([] {}));
  });
}

TEST(Forks, DoNotWaitBehindTheirBlockedMaker) {
  for (const int count : {1, 3, 100, 10'000}) {
    std::atomic<int> runs = 0;
    pool workers(fixed(2));
    in_task(workers, [&] {
      task_group group(workers);
      for (int i = 0; i < count; ++i) group.post([&] { ++runs; });
      workers.submit([&] { ++runs; });
      await([&] { return runs == count + 1; });
    });
  }
}

TEST(Forks, MoreThanTheStackHoldsAllRunInOrder) {
  int next = 0;
  pool workers(fixed(1));
  in_task(workers, [&] {
    task_group group(workers);
    for (int i = 0; i < 10'000; ++i) group.post([&next, i] { next += next == i ? 1 : 0; });
  });
  EXPECT_EQ(next, 10'000);
}

TEST(Forks, AnErrorOfAStolenChildReachesTheWaitOrElseThePool) {
  pool workers(fixed(2));
  for (const bool waits : {true, false}) {
    in_task(workers, [&] {
      const auto failed = workers.stats().failed;
      task_group group(workers);
      group.post(boom);
      await([&] { return workers.stats().failed > failed && workers.stats().running == 1; });
      if (!waits) return;
      EXPECT_EQ(error_of([&] { group.wait(); }), "boom");
    });
    EXPECT_EQ(error_of([&] { workers.wait(); }), waits ? "" : "boom");
  }
}

TEST(Forks, TheFirstErrorWinsAndTheGroupGoesOn) {
  pool workers(fixed(1));
  in_task(workers, [&] {
    int runs = 0;
    task_group group(workers);
    group.post(boom);
    group.post([] { throw std::logic_error("later"); });
    group.post([&] { ++runs; });
    EXPECT_EQ(error_of([&] { group.wait(); }), "boom");
    group.post([&] { ++runs; });
    EXPECT_NO_THROW(group.wait());
    EXPECT_EQ(runs, 2);
  });
}

TEST(Forks, ACancelReachesEveryLevelAtOnceWhileTheWorkerIsBlocked) {
  for (const bool made_outside : {true, false}) {
    gate door;
    std::atomic<int> siblings = 0;
    std::atomic<task_group*> top = nullptr;
    bool saw_stop = false;
    pool workers(fixed(1));
    const auto run_tree = [&] {
      task_group group(workers);
      group.post([&] {
        descend(workers, 5, siblings, [&] {
          door.pass();
          saw_stop = this_task::stop_token().stop_requested();
        });
      });
      top = &group;
      group.wait();
    };
    std::jthread maker([&] { made_outside ? run_tree() : in_task(workers, run_tree); });
    door.await_arrivals(1);
    await([&] { return top != nullptr; });
    top.load()->cancel();
    EXPECT_EQ(workers.stats().cancelled, 5);
    EXPECT_EQ(workers.stats().queued, 0);
    door.open();
    maker.join();
    EXPECT_NO_THROW(workers.wait());
    EXPECT_EQ(siblings, 0);
    EXPECT_TRUE(saw_stop);
  }
}

TEST(Forks, ACancelReachesWhatAStolenChildWaitsFor) {
  gate started;
  std::atomic<int> siblings = 0;
  pool workers(fixed(2));
  in_task(workers, [&] {
    task_group group(workers);
    group.post([&] {
      descend(workers, 3, siblings, [&] {
        started.meet(1);
        await_stop(this_task::stop_token());
      });
    });
    started.await_arrivals(1);
    group.cancel();
    EXPECT_NO_THROW(group.wait());
  });
  EXPECT_EQ(siblings, 0);
}

TEST(Forks, AChildOfACancelledGroupStartsNothingThatItWaitsFor) {
  int runs = 0;
  pool workers(fixed(1));
  in_task(workers, [&] {
    task_group outer(workers);
    outer.post([&] {
      outer.cancel();
      EXPECT_THROW(workers.submit([&] { ++runs; }).get(), task_cancelled);
      task_group inner(workers);
      inner.post([&] { ++runs; });
      EXPECT_THROW(inner.wait(), task_cancelled);
    });
    outer.wait();
  });
  EXPECT_EQ(runs, 0);
}

TEST(Forks, ACancelReachesWorkThatATaskHandsToItsFutureOrItsSibling) {
  pool workers(fixed(1));
  task_group* outer = nullptr;
  const auto cancel_and_await = [&](const std::stop_token& stop) {
    outer->cancel();
    await_stop(stop);
  };
  const auto in_group = [&](const auto&... children) {
    in_task(workers, [&] {
      task_group group(workers);
      outer = &group;
      (group.post(children), ...);
      group.wait();
    });
  };
  in_group([&] {
    in_task(workers, [&, first = std::make_shared<future<void>>(workers.submit(cancel_and_await))] {
      first->get();
    });
  });
  in_group([&] { workers.submit([&] { return workers.submit(cancel_and_await); }).get().get(); });
  in_group([&] {
    task_group inner(workers);
    inner.post(cancel_and_await);
    in_task(workers, [&] { inner.wait(); });
  });
  future<void> handed_on;
  in_group([&] { handed_on = workers.submit(cancel_and_await); }, [&] { handed_on.get(); });
  workers.wait();
  EXPECT_EQ(workers.stats().cancelled + workers.stats().failed, 0);
}

TEST(Forks, ThoseThatOthersTakeShowInTheQueueWait) {
  std::atomic<int> runs = 0;
  pool workers(fixed(2));
  in_task(workers, [&] {
    task_group group(workers);
    for (int i = 1; i <= 20; ++i) {
      std::this_thread::sleep_for(100us);  // so that each is sampled
      group.post([&] { ++runs; });
      std::this_thread::sleep_for(100us);
      workers.submit([&] { ++runs; });
      await([&] { return runs == 2 * i; });
    }
  });
  EXPECT_TRUE(contains(workers.metrics(), "flyball_queue_wait_seconds_count{pool=\"flyball\"} 41"));
}

TEST(Forks, AGroupThatOutlivesItsMakerIsNotCancelledWithIt) {
  int runs = 0;
  pool workers(fixed(1));
  std::unique_ptr<task_group> lasting;
  in_task(workers, [&] {
    task_group outer(workers);
    outer.post([&] {
      lasting = std::make_unique<task_group>(workers);
      lasting->post([&] { ++runs; });
      outer.cancel();
    });
  });
  lasting->wait();
  EXPECT_EQ(runs, 1);
}

TEST(Forks, AShutdownReportsThemWithoutTheirWorker) {
  gate door;
  std::atomic<int> siblings = 0;
  future<void> unstarted;
  pool workers(fixed(1));
  auto root = workers.submit([&] {
    unstarted = workers.submit([] {});
    descend(workers, 4, siblings, [&] { door.pass(); });
  });
  door.await_arrivals(1);
  const std::jthread canceller([&] { workers.shutdown(shutdown_mode::cancel); });
  await([&] { return workers.stats().cancelled == 5 && unstarted.cancelled(); });
  door.open();
  EXPECT_THROW(root.get(), task_cancelled);
  EXPECT_EQ(siblings, 0);
}

TEST(Forks, AnotherThreadMayPostAndWaitWhileTheMakerRunsAChild) {
  gate door;
  std::atomic<int> runs = 0;
  pool workers(fixed(1));
  std::unique_ptr<task_group> group;
  workers.post([&] {
    group = std::make_unique<task_group>(workers);
    group->post([&] {
      door.pass();
      ++runs;
    });
    group->wait();
  });
  door.await_arrivals(1);
  EXPECT_FALSE(group->wait_for(1ms));
  group->post([&] { ++runs; });
  door.open();
  group->wait();
  EXPECT_EQ(runs, 2);
  workers.wait();
}

TEST(Forks, ObeyAPause) {
  std::atomic<int> runs = 0;
  pool workers(fixed(1));
  workers.post([&] {
    task_group group(workers);
    group.post([&] { workers.pause(); });
    group.post([&] { ++runs; });
  });
  await([&] { return workers.stats().blocked == 1; });
  EXPECT_EQ(runs, 0);
  workers.resume();
  workers.wait();
  EXPECT_EQ(runs, 1);
}

// Or a long recursion would never leave the limit that it started with.
TEST(Forks, TheTunerSeesChildrenThatRunInPlace) {
  pool workers({.initial_threads = 1});
  in_task(workers, [&] {
    while (workers.stats().throughput == 0) {
      task_group group(workers);
      for (int i = 0; i < 100; ++i) group.post([] {});
    }
  });
  EXPECT_GE(workers.stats().succeeded, 101);
}

TEST(Future, KeepsAnOverAlignedResultAlignedAndDestroysItOnce) {
  struct alignas(256) wide {
    explicit wide(std::shared_ptr<int> given) : kept(std::move(given)) {}
    wide(wide&& other) noexcept : kept(std::move(other.kept)) {
      EXPECT_EQ(std::bit_cast<std::uintptr_t>(this) % alignof(wide), 0);
    }
    wide(const wide&) = delete;
    wide& operator=(const wide&) = delete;
    wide& operator=(wide&&) = delete;
    ~wide() = default;

    std::shared_ptr<int> kept;
  };
  const auto counted = std::make_shared<int>();
  pool workers;
  const auto make = [&] { return workers.submit([counted] { return wide(counted); }); };
  in_task(workers, [&] { EXPECT_EQ(make().get().kept, counted); });
  make().wait();
  workers.shutdown();
  EXPECT_THROW(make(), pool_closed);
  EXPECT_EQ(counted.use_count(), 1);
}

}  // namespace
}  // namespace flyball::test

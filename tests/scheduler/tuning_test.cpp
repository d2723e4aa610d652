// The controller in the live pool and in the limiter. These wait for outcomes and time nothing.

#include <flyball/per_worker.hpp>

#include "scheduler/pools.hpp"
#include "scheduler/topology.hpp"
#include "scheduler/worker.hpp"

namespace flyball::test {
namespace {

using Tuning = scratch;

template <class Task, class Done>
void feed_until(pool& workers, const Task& task, const Done& done) {
  while (!done()) static_cast<void>(workers.try_post_for(5ms, task));
}

void nap() { std::this_thread::sleep_for(5ms); }

TEST_F(Tuning, TheTraceCountsEveryTaskOfAPoolThatIsNeverFull) {
  {
    pool workers({.min_threads = 8, .name = "\"\n\xFF", .trace_file = folder() / "trace"});
    for (int i = 0; i < 5; ++i) workers.submit(nap).get();
  }
  std::ifstream trace(folder() / "trace");
  std::string line;
  std::getline(trace, line);
  EXPECT_TRUE(contains(line, R"("format":"flyball-trace","version":1,"name":"\u0022\u000a",)"));
  const std::string key = R"("succeeded":)";
  int succeeded = 0;
  while (std::getline(trace, line)) {
    if (const auto at = line.find(key); at != std::string::npos)
      succeeded += std::stoi(line.substr(at + key.size()));
  }
  EXPECT_EQ(succeeded, 5);
}

TEST_F(Tuning, C8_LongTasksThatComputeInChildProcessesStayNearTheCoreCount) {
  const std::size_t cores = detail::usable_cores();
  // The first look only takes a reading of the processor time, so it must come within this.
  constexpr auto patience = 400ms;
  pool workers({.tuning = {.patience = patience}, .child_cpu_time = [&] {
                  return cores * seconds(std::chrono::steady_clock::now().time_since_epoch());
                }});
  gate door;
  for (std::size_t i = 0; i < 16 * cores; ++i) workers.post([&] { door.pass(); });
  await([&] { return workers.stats().limit > cores; });
  std::this_thread::sleep_for(3 * patience);
  EXPECT_LE(workers.stats().limit, cores + 1);
  door.open();
}

TEST_F(Tuning, C10_GrowsForBlockingTasksAndRetiresTheSpares) {
  std::atomic<int> decisions = 0;
  pool workers({.max_threads = 40,
                .queue_capacity = 200,
                .idle = {.initial = 20ms, .min = 20ms},
                .on_decision = [&](const decision& made) {
                  EXPECT_LE(workers.stats().limit, 40);
                  decisions += made.new_limit > made.old_limit ? 1 : 0;
                }});
  feed_until(workers, nap, [&] { return workers.stats().threads >= 32; });
  workers.wait();
  await([&] { return workers.stats().threads == 1; });
  EXPECT_GT(decisions, 0);
  EXPECT_EQ(workers.submit([] { return 1; }).get(), 1);
}

TEST_F(Tuning, P5_UntanglesTasksThatBlockUnseen) {
  gate barrier;
  pool workers({.tuning = {.patience = 20ms}});
  for (int i = 0; i < 50; ++i) workers.post([&] { barrier.meet(50); });
  workers.wait();
  EXPECT_EQ(workers.stats().succeeded, 50);
}

TEST_F(Tuning, C9_StuckTasksStopCounting) {
  gate never;
  pool workers({.queue_capacity = 200, .tuning = {.patience = 20ms}});
  const auto stuck = workers.stats().limit;
  occupy(workers, never, static_cast<int>(stuck));
  const auto compute = [] {
    for (const auto until = std::chrono::steady_clock::now() + 200us;
         std::chrono::steady_clock::now() < until;) {
    }
  };
  feed_until(workers, compute, [&] { return workers.stats().blocked >= stuck; });
  never.open();
  workers.wait();
  EXPECT_EQ(workers.stats().blocked, 0);
}

TEST_F(Tuning, HonoursARetryAfter) {
  for (const options& settings : {options(), fixed(1)}) {
    pool workers(settings);
    const auto start = std::chrono::steady_clock::now();
    workers.submit([] { this_task::overloaded(300ms); }).get();
    await([&] { return workers.stats().held; });
    workers.submit([] {}).get();
    EXPECT_GE(std::chrono::steady_clock::now() - start, 300ms);
  }
}

TEST_F(Tuning, RefusalsDoNotBurnTheQueueAndAreExplainedOnce) {
  std::atomic<bool> down = false;
  std::atomic<int> warnings = 0;
  pool workers({.max_threads = 4, .queue_capacity = 200, .on_warning = [&](std::string_view text) {
                  EXPECT_TRUE(contains(std::string(text), "bad_item"));
                  ++warnings;
                }});
  const auto call = [&] {
    std::this_thread::sleep_for(down ? 100us : 50ms);
    if (down) this_task::fail();
  };
  // A reported overload speaks only for its own slowdown.
  workers.submit([] { this_task::overloaded(); }).get();
  feed_until(workers, call, [&] { return workers.stats().succeeded > 100; });
  const auto start = std::chrono::steady_clock::now();
  down = true;
  feed_until(workers, call, [&] { return warnings > 0; });
  // Successes would have come at 80 a second, and unpaced refusals at over 10,000.
  EXPECT_LT(workers.stats().failed,
            100 + 200 * seconds(std::chrono::steady_clock::now() - start).count());
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_EQ(warnings, 1);
}

// A connection for each thread, and only so many.
class scarce_connections {
 public:
  static constexpr int most = 6;

  void query(seconds refusal) {
    if (!*link_ && ++open_ <= most) {
      *link_ = std::shared_ptr<void>(&open_, [this](void*) { --open_; });
    } else if (!*link_) {
      --open_;
      std::this_thread::sleep_for(refusal);
      this_task::fail();
      return;
    }
    std::this_thread::sleep_for(10ms);
  }

 private:
  std::atomic<int> open_ = 0;
  per_worker<std::shared_ptr<void>> link_;
};

TEST_F(Tuning, KeepsWithinALimitOnConnectionsHoweverLongARefusalTakes) {
  for (const seconds refusal : {seconds(100us), seconds(10ms), seconds(50ms)}) {
    scarce_connections server;
    pool workers({.queue_capacity = 200,
                  .idle = {.initial = 1h, .min = 1h, .max = 1h},
                  .on_warning = [](auto) {}});
    std::atomic<int> begun = 0;
    stats at_last_failure;
    feed_until(
        workers,
        [&] {
          if (++begun % 10 != 0) server.query(refusal);  // the others are cache hits
        },
        [&] {
          const stats now = workers.stats();
          if (now.failed > at_last_failure.failed) at_last_failure = now;
          return now.failed > 0 && now.succeeded > at_last_failure.succeeded + 150 &&
                 now.limit + 1 >= scarce_connections::most;
        });
    EXPECT_LE(workers.stats().limit, 2 * scarce_connections::most);
    workers.shutdown(shutdown_mode::cancel);
  }
}

TEST_F(Tuning, SpareThreadsGiveUpTheirValuesWhileTheServiceRefuses) {
  std::atomic<bool> refusing = false;
  pool workers({.queue_capacity = 200,
                .idle = {.initial = 1h, .min = 1h, .max = 1h},
                .on_warning = [](auto) {}});
  const auto query = [&] {
    if (refusing) {
      this_task::overloaded();
    } else {
      std::this_thread::sleep_for(20ms);
    }
  };
  feed_until(workers, query, [&] { return workers.stats().threads >= 32; });
  refusing = true;
  feed_until(workers, query, [&] { return workers.stats().threads <= 4; });
  workers.shutdown(shutdown_mode::cancel);
}

TEST_F(Tuning, MakingAWorkersValueIsNotPartOfTheTask) {
  per_worker<int> slow_to_make([] {
    std::this_thread::sleep_for(400ms);
    return 0;
  });
  {
    pool workers({.trace_file = folder() / "trace"});
    workers.submit([&] { return *slow_to_make; }).get();
  }
  std::ifstream trace(folder() / "trace");
  const std::string key = R"("succeeded":1,"failed":0,"latency":)";
  std::string line;
  while (std::getline(trace, line) && !contains(line, key)) {
  }
  ASSERT_TRUE(contains(line, key));
  EXPECT_LT(std::stod(line.substr(line.find(key) + key.size())), 0.4);
}

TEST_F(Tuning, CountsWeights) {
  std::atomic<double> per_task = 0;
  pool workers({.queue_capacity = 200, .on_decision = [&](const decision& made) {
                  if (made.samples > 0) per_task = made.throughput * 0.005 / made.old_limit;
                }});
  const auto heavy = [] {
    this_task::set_weight(1e6);
    nap();
  };
  feed_until(workers, heavy, [&] { return per_task > 0; });
  EXPECT_GT(per_task, 1e3);
}

TEST_F(Tuning, BadItemsAreFailuresToTheUser) {
  {
    pool workers({.trace_file = folder() / "trace"});
    workers.submit(this_task::bad_item).get();
    auto thrown = workers.submit([] {
      this_task::bad_item();
      boom();
    });
    EXPECT_EQ(error_of([&] { thrown.get(); }), "boom");
    workers.submit(nap).get();
    workers.wait();
    EXPECT_EQ(workers.stats().succeeded, 1);
    EXPECT_EQ(workers.stats().failed, 2);
  }
  const auto total = [&](const std::string& key) {
    std::ifstream trace(folder() / "trace");
    int sum = 0;
    for (std::string line; std::getline(trace, line);) {
      if (const auto at = line.find(key); at != std::string::npos)
        sum += std::stoi(line.substr(at + key.size()));
    }
    return sum;
  };
  EXPECT_EQ(total(R"("succeeded":)"), 1);
  EXPECT_EQ(total(R"("failed":)"), 2);
}

TEST_F(Tuning, GrowsOnBadItemsThatThrow) {
  pool workers({.max_threads = 16, .queue_capacity = 200, .on_error = [](const auto&) {}});
  const auto bad = [] {
    nap();
    this_task::bad_item();
    boom();
  };
  feed_until(workers, bad, [&] { return workers.stats().limit == 16; });
  EXPECT_EQ(workers.stats().succeeded, 0);
  EXPECT_EQ(workers.stats().throughput, 0);
}

TEST_F(Tuning, OverloadOverridesABadItem) {
  pool workers(fixed(1));
  const auto result_of = [&](void (*hints)()) {
    return workers
        .submit([hints] {
          hints();
          return detail::worker::current()->frame().result;
        })
        .get();
  };
  const auto around_fail = [] {
    this_task::fail();
    this_task::bad_item();
    this_task::fail();
  };
  const auto around_overload = [] {
    this_task::bad_item();
    this_task::overloaded();
    this_task::bad_item();
  };
  EXPECT_EQ(result_of(around_fail), outcome::bad_item);
  EXPECT_EQ(result_of(around_overload), outcome::overloaded);
}

TEST_F(Tuning, StartsAtInitialThreadsWithinTheBoundsUnlessWarm) {
  EXPECT_EQ(pool({.initial_threads = 37}).stats().limit, 37);
  EXPECT_EQ(pool({.max_threads = 9, .initial_threads = 37}).stats().limit, 9);
  EXPECT_EQ(pool({.min_threads = 5, .initial_threads = 1}).stats().limit, 5);
  const options settings{.state_file = folder() / "state", .initial_threads = 37};
  EXPECT_EQ(pool(settings).stats().limit, 37);
  save_learned_state(settings.state_file, {.limit = 11});
  EXPECT_EQ(pool(settings).stats().limit, 11);
}

TEST_F(Tuning, StartsWarmOrWarnsAndStartsCold) {
  const options settings{
      .max_threads = 12, .queue_capacity = 200, .state_file = folder() / "state"};
  {
    pool workers(settings);
    feed_until(workers, nap, [&] { return workers.stats().state == control_state::steady; });
  }
  EXPECT_EQ(pool(settings).stats().limit,
            load_learned_state(settings.state_file).value_or(learned_state{0}).limit);
  save_learned_state(settings.state_file, {.limit = 11});
  EXPECT_EQ(pool(settings).stats().limit, 11);

  std::string warning;
  const pool cold({.state_file = write("state", "garbage"),
                   .on_warning = [&](std::string_view text) { warning = text; }});
  EXPECT_EQ(cold.stats().limit, pool().stats().limit);
  EXPECT_TRUE(contains(warning, "starting cold"));
}

TEST(Limiter, GrantsUpToTheLimitInOrder) {
  limiter gatekeeper({.min_limit = 2, .max_limit = 2});
  auto first = gatekeeper.acquire();
  auto second = gatekeeper.try_acquire();
  EXPECT_TRUE(second);
  EXPECT_FALSE(gatekeeper.try_acquire_for(2ms));
  std::vector<int> order;
  for (int i = 0; i < 50'000; ++i)
    gatekeeper.async_acquire([&, i](limiter::permit held) {
      order.push_back(i);
      held.release();
    });
  EXPECT_TRUE(order.empty());
  first.release();
  first.release();
  EXPECT_EQ(order.size(), 50'000);
  EXPECT_TRUE(std::ranges::is_sorted(order));
  second.reset();
  EXPECT_EQ(gatekeeper.in_use(), 0);
}

TEST(Limiter, GrowsUnderItsCallersThreads) {
  limiter gatekeeper({.max_limit = 12});
  crowd calls;
  {
    std::vector<std::jthread> callers(20);
    for (auto& caller : callers) {
      caller = std::jthread([&](const std::stop_token& stop) {
        while (!stop.stop_requested()) {
          auto held = gatekeeper.acquire();
          calls.visit(3ms);
          held.release();
        }
      });
    }
    await([&] { return gatekeeper.limit() == 12; });
  }
  EXPECT_LE(calls.take_most(), 12);
}

TEST(Limiter, TakesBadItemsAsWorkDone) {
  observation seen;
  seen.record(outcome::bad_item, 4s, 3);
  seen += observation(seen);
  EXPECT_EQ(std::tie(seen.succeeded, seen.bad_items, seen.failed), std::tuple(2, 2, 0));
  EXPECT_EQ(std::tie(seen.work, seen.success_time, seen.root_time), std::tuple(6, 8s, 4));

  limiter gatekeeper({.max_limit = 6});
  std::vector<std::jthread> callers(10);
  for (auto& caller : callers) {
    caller = std::jthread([&](const std::stop_token& stop) {
      while (!stop.stop_requested()) {
        auto held = gatekeeper.acquire();
        nap();
        held.release(outcome::bad_item);
      }
    });
  }
  await([&] { return gatekeeper.limit() == 6; });
}

TEST(Limiter, WaitsOutARetryAfter) {
  limiter gatekeeper;
  const auto start = std::chrono::steady_clock::now();
  gatekeeper.acquire().release_overloaded(50ms);
  gatekeeper.acquire().release();
  EXPECT_GE(std::chrono::steady_clock::now() - start, 50ms);
}

}  // namespace
}  // namespace flyball::test

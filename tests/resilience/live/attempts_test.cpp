// The restarter, its learner and the replica set, on a real pool.
#include <flyball/replicas.hpp>
#include <flyball/restart.hpp>

#include <map>

#include "resilience/live/http_replica.hpp"
#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

restarter_options cutting_after(pool& workers, seconds timeout, restarter_options options = {}) {
  options.learner = std::make_shared<restart_learner>(
      workers, restart_learner_options{.initial = timeout, .long_share = 1e-9, .min_timeout = 0s});
  return options;
}

std::shared_ptr<retry_budget> spent_budget() {
  auto budget = std::make_shared<retry_budget>(retry_budget_options{.share = 1e-6, .reserve = 1});
  EXPECT_TRUE(budget->try_spend({}));
  return budget;
}

// On a loaded machine, any attempt may overrun.
constexpr std::size_t ample_attempts = 100;

// The first attempt lasts until it is stopped. Each returns its number.
auto first_hangs() {
  return [begun = std::make_shared<std::atomic<int>>(0)](const std::stop_token& stop) {
    const int number = ++*begun;
    if (number == 1) await_stop(stop);
    return number;
  };
}

constexpr std::array both_actions{when_slow::restart, when_slow::hedge};

TEST(Restarter, DeliversAnyKindOfResult) {
  pool workers(fixed(2));
  restarter calls(workers);
  const auto boxed = [](const std::stop_token&) { return std::make_unique<int>(7); };
  EXPECT_EQ(*calls.submit(boxed).get(), 7);
  calls.submit([owned = std::make_unique<int>()](const std::stop_token&) {}).get();
  EXPECT_EQ(error_of([&] { calls.submit([](const std::stop_token&) { boom(); }).get(); }), "boom");
  calls.submit([](const std::stop_token&) { boom(); });
  EXPECT_EQ(error_of([&] { workers.wait(); }), "boom");
}

TEST(Restarter, ReplacesASlowAttemptAndCountsOneSuccess) {
  for (const when_slow action : both_actions) {
    pool workers(fixed(2));
    restarter calls(
        workers, cutting_after(workers, 20ms, {.action = action, .max_attempts = ample_attempts}));
    EXPECT_GT(calls.submit(first_hangs()).get(), 1);
    workers.wait();
    EXPECT_EQ(workers.stats().succeeded, 1);
    EXPECT_EQ(workers.stats().failed, 0);
  }
}

TEST(Restarter, AHedgeLeavesTheFirstAttemptItsChance) {
  pool workers(fixed(4));  // one for each attempt
  restarter calls(workers, cutting_after(workers, 1ms, {.action = when_slow::hedge}));
  std::atomic<int> begun{0};
  auto result = calls.submit([&](const std::stop_token& stop) {
    const int number = ++begun;
    await([&] { return number == 1 ? begun > 1 : stop.stop_requested(); });
    return number;
  });
  EXPECT_EQ(result.get(), 1);
  workers.wait();
}

TEST(Restarter, AnAttemptThatIgnoresItsStopTokenIsHarmless) {
  gate door;
  std::atomic<int> begun{0};
  pool workers(fixed(2));
  {
    restarter calls(workers, cutting_after(workers, 50ms, {.max_attempts = ample_attempts}));
    calls
        .submit([&](const std::stop_token&) {
          if (++begun > 1) return;
          door.pass();
          boom();
        })
        .get();
  }
  door.open();
  EXPECT_NO_THROW(workers.wait());
  EXPECT_EQ(workers.stats().succeeded + workers.stats().failed, 1);
}

TEST(Restarter, FiresWhileTheQueueIsFullAndGoesAheadOfIt) {
  pool workers(fixed(1, 4));
  const auto budget = spent_budget();
  restarter calls(workers, cutting_after(workers, 1ms, {.max_attempts = 2, .budget = budget}));
  std::atomic<int> begun{0};
  std::atomic<int> others{0};
  auto result = calls.submit([&](const std::stop_token& stop) {
    if (++begun == 1) await_stop(stop);
    return others.load();
  });
  await([&] { return begun == 1; });
  while (workers.try_post([&] { ++others; })) {
  }
  budget->earn(1'000'000);
  EXPECT_EQ(result.get(), 0);
  workers.wait();
}

TEST(Restarter, StopsAtTheCapAndTheDeadline) {
  pool workers(fixed(2));
  restarter calls(workers, cutting_after(workers, 1ms, {.max_attempts = 3, .deadline = 1s}));
  std::atomic<int> begun{0};
  auto result = calls.submit([&](const std::stop_token& stop) {
    ++begun;
    await_stop(stop);
  });
  EXPECT_THROW(result.get(), deadline_exceeded);
  workers.wait();
  EXPECT_EQ(begun, 3);
  EXPECT_EQ(workers.stats().failed, 1);
}

TEST(Restarter, TheDeadlinePassesInTheQueueToo) {
  gate door;
  pool workers(fixed(1));
  occupy(workers, door);
  restarter calls(workers, {.deadline = 1ms});
  EXPECT_THROW(calls.submit([](const std::stop_token&) { ADD_FAILURE(); }).get(),
               deadline_exceeded);
  door.open();
}

TEST(Restarter, R1RunningAttemptsSurviveAnEmptyBudget) {
  pool workers(fixed(2));
  restarter calls(workers, cutting_after(workers, 1ms, {.budget = spent_budget()}));
  std::atomic<int> begun{0};
  auto stopped = calls.submit([&](const std::stop_token& stop) {
    ++begun;
    std::this_thread::sleep_for(30ms);
    return stop.stop_requested();
  });
  EXPECT_FALSE(stopped.get());
  EXPECT_EQ(begun, 1);
}

TEST(Restarter, R3ARetryWaitsWithoutAThread) {
  constexpr int count = 100;
  pool workers(fixed(1));
  const auto budget = std::make_shared<retry_budget>(retry_budget_options{.reserve = count});
  restarter calls(workers, {.backoff = 1s, .budget = budget});
  std::vector<int> tries(count);
  std::vector<int> order;
  std::vector<future<void>> results;
  results.reserve(count);
  workers.pause();
  for (int i = 0; i < count; ++i) {
    results.push_back(calls.submit([&, i](const std::stop_token&) {
      if (++tries[i] == 1 && i % 10 == 0) throw std::runtime_error("refused");
      order.push_back(i);
    }));
  }
  workers.resume();
  for (auto& result : results) result.get();
  for (int i = 0; i < count; ++i) EXPECT_EQ(order.at(i) % 10 == 0, i >= 90);
  workers.wait();
  EXPECT_EQ(workers.stats().failed, count / 10);
  EXPECT_EQ(workers.stats().succeeded, count);
}

TEST(Restarter, R3ARetryIsTimedAlone) {
  pool workers(fixed(2));
  restarter calls(workers, cutting_after(workers, 900ms, {.backoff = 1s}));
  std::atomic<int> begun{0};
  auto result = calls.submit([&](const std::stop_token&) {
    if (++begun == 1) boom();
    std::this_thread::sleep_for(20ms);
  });
  result.get();
  EXPECT_EQ(begun, 2);
}

TEST(Restarter, CancellingStopsTheAttempt) {
  pool workers(fixed(1));
  restarter calls(workers);
  gate running;
  auto result = calls.submit([&](const std::stop_token& stop) {
    running.meet(1);
    await_stop(stop);
  });
  running.await_arrivals(1);
  EXPECT_TRUE(result.cancel());
  EXPECT_THROW(result.get(), task_cancelled);
  workers.wait();
}

TEST(Restarter, ATaskMayWaitForACallEvenOnOneThread) {
  for (const std::size_t threads : {1, 3}) {
    pool workers(fixed(threads));
    restarter calls(workers, cutting_after(workers, 50ms, {.max_attempts = ample_attempts}));
    workers.for_each(std::views::iota(0, 4),
                     [&](int) { EXPECT_GT(calls.submit(first_hangs()).get(), 1); });
  }
}

TEST(Restarter, EveryCallEndsWhenThePoolDoes) {
  for (const when_slow action : both_actions) {
    pool workers(fixed(2));
    restarter calls(
        workers, cutting_after(workers, 50ms,
                               {.action = action, .max_attempts = ample_attempts, .backoff = 1h}));
    auto hanging = calls.submit(first_hangs());
    auto waiting = calls.submit([](const std::stop_token&) { boom(); });
    workers.shutdown();
    EXPECT_GT(hanging.get(), 1);
    EXPECT_EQ(error_of([&] { waiting.get(); }), "boom");
    EXPECT_THROW(calls.submit(first_hangs()), pool_closed);
  }
  pool workers(fixed(1));
  restarter calls(workers);
  auto running = calls.submit(first_hangs());
  auto queued = calls.submit(first_hangs());
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_TRUE(running.ready());
  EXPECT_THROW(queued.get(), task_cancelled);
}

TEST(Restarter, FreesTheFirstAttemptsToHangThoughTheyHoldEveryThread) {
  pool workers(fixed(2));
  const auto learner = std::make_shared<restart_learner>(workers);
  for (int i = 0; i < 100; ++i) learner->begin().completed(5ms + i * 10us);
  workers.wait();
  restarter calls(workers, {.max_attempts = ample_attempts, .learner = learner});
  EXPECT_FALSE(calls.timeout());
  auto one = calls.submit(first_hangs());
  auto other = calls.submit(first_hangs());
  EXPECT_GT(one.get(), 1);
  EXPECT_GT(other.get(), 1);
}

TEST(Restarter, DeliversEachResultOnceWhateverRaces) {
  constexpr int count = 1000;
  for (const when_slow action : both_actions) {
    pool workers(fixed(6, 16));
    const auto budget = std::make_shared<retry_budget>(retry_budget_options{.share = 2});
    restarter calls(workers, cutting_after(workers, 100us,
                                           {.action = action, .backoff = 50us, .budget = budget}));
    std::atomic<unsigned> dice{0};
    const auto token = std::make_shared<int>();
    std::vector<future<int>> results;
    results.reserve(count);
    for (int i = 0; i < count; ++i) {
      results.push_back(calls.submit([&dice, i, token](const std::stop_token&) {
        const unsigned roll = ++dice;
        std::this_thread::sleep_for(roll % 5 * 40us);
        if (roll % 7 == 0) boom();
        return i;
      }));
    }
    std::uint64_t delivered = 0;
    for (int i = 0; i < count; ++i) {
      delivered += error_of([&] { EXPECT_EQ(results[i].get(), i); }).empty() ? 1 : 0;
    }
    workers.wait();
    EXPECT_EQ(workers.stats().succeeded, delivered);
    EXPECT_GT(delivered, count * 8 / 10);
    EXPECT_EQ(token.use_count(), 1);
  }
}

TEST(Restarter, NamesABadOption) {
  pool workers;
  EXPECT_TRUE(contains(error_of([&] { restarter(workers, {.max_attempts = 0}); }), "max_attempts"));
  EXPECT_TRUE(contains(error_of([&] { restarter(workers, {.deadline = 0s}); }), "deadline"));
  EXPECT_TRUE(contains(error_of([&] { restart_learner(workers, {.window = 1}); }), "window"));
}

TEST(RestartLearner, RefitsUncountedAndWithoutAWorker) {
  pool workers(fixed(1));
  restart_learner learner(workers);
  workers.pause();
  for (int i = 1; i <= 500; ++i) learner.begin().completed(i % 20 == 0 ? 100s : 1000ms + i * 1ms);
  workers.wait();
  EXPECT_GT(learner.timeout().value(), 1400ms);
  EXPECT_LT(learner.timeout().value(), 5s);
  EXPECT_EQ(workers.stats().succeeded, 0);
}

bool always_answers(const std::string& /*replica*/, const std::stop_token& /*stop*/) {
  return true;
}

std::string name_of_replica(const std::string& replica, const std::stop_token& /*stop*/) {
  return replica;
}

TEST(ReplicaSet, DropsAndRestoresAReplicaWhenTold) {
  pool workers(fixed(2));
  replica_set set(workers, {"a", "b"}, always_answers, {.min_timeout = 1h});
  set.mark_down("a");
  for (int i = 0; i < 20; ++i) EXPECT_EQ(set.submit(name_of_replica).get(), "b");
  set.mark_down("b");
  EXPECT_THROW(set.submit(name_of_replica).get(), no_replica);
  set.mark_up("a");
  EXPECT_EQ(set.submit(name_of_replica).get(), "a");
  EXPECT_EQ(set.status().at(1).state, replica_state::down);
  EXPECT_TRUE(contains(error_of([&] { set.mark_up("c"); }), "no replica named c"));
}

TEST(ReplicaSet, FailsOverOnAnEmptyBudgetAndGivesTheLastError) {
  pool workers(fixed(2));
  replica_set set(workers, {"a", "b", "c"}, always_answers,
                  {.time_to_live = 1h,
                   .probe_interval = 1h,
                   .max_probe_interval = 1h,
                   .budget = spent_budget()});
  await([&] {
    return std::ranges::all_of(set.status(),
                               [](const auto& one) { return one.latency.has_value(); });
  });
  const auto only_c = [](const std::string& replica, const std::stop_token&) {
    if (replica != "c") this_task::fail();
    return replica;
  };
  for (int i = 0; i < 20; ++i) EXPECT_EQ(set.submit(only_c).get(), "c");
  const auto none = [](const std::string&, const std::stop_token&) { boom(); };
  for (int i = 0; i < 10; ++i) EXPECT_EQ(error_of([&] { set.submit(none).get(); }), "boom");

  // Now that all are failing, nothing is gained by asking them all.
  std::atomic<int> asked{0};
  const auto counted = [&](const std::string&, const std::stop_token&) {
    ++asked;
    this_task::fail();
  };
  EXPECT_THROW(set.submit(counted).get(), task_failed);
  EXPECT_EQ(asked, 1);
}

TEST(ReplicaSet, ABadItemIsNotHeldAgainstItsReplicaNorRetriedForFree) {
  pool workers(fixed(2));
  replica_set set(workers, {"a", "b"},
                  [](const std::string&, const std::stop_token&) { return true; },
                  {.min_timeout = 1h,
                   .probe_interval = 1h,
                   .max_probe_interval = 1h,
                   .budget = spent_budget()});
  const auto bad = [](const std::string&, const std::stop_token&) {
    this_task::bad_item();
    boom();
  };
  for (int i = 0; i < 20; ++i) EXPECT_EQ(error_of([&] { set.submit(bad).get(); }), "boom");
  for (const replica_status& one : set.status()) EXPECT_EQ(one.state, replica_state::available);
  workers.wait();
  EXPECT_EQ(workers.stats().failed, 20);
}

TEST(ReplicaSet, R2AFailingReplicaIsProbedBackIntoUse) {
  pool workers(fixed(2));
  std::atomic<bool> broken{true};
  const auto answers = [&](const std::string& replica, const std::stop_token&) {
    return replica != "b" || !broken;
  };
  replica_set set(workers, {"a", "b", "c"}, answers,
                  {.min_timeout = 1h, .probe_interval = 1ms, .max_probe_interval = 4ms});
  await([&] { return set.status().at(1).state == replica_state::failed; });
  for (int i = 0; i < 50; ++i) EXPECT_NE(set.submit(name_of_replica).get(), "b");
  broken = false;
  await([&] { return set.status().at(1).state == replica_state::available; });
  EXPECT_EQ(set.submit(name_of_replica).get(), "b");
  workers.wait();
  EXPECT_EQ(workers.stats().succeeded, 51);
}

TEST(ReplicaSet, RefreshesInTheBackgroundAndStopsAProbeThatHangs) {
  pool workers(fixed(2));
  std::atomic<int> refreshed{0};
  const auto probe = [&](const std::string& replica, const std::stop_token& stop) {
    if (replica == "deaf") await_stop(stop);
    ++refreshed;
    return true;
  };
  const replica_set set(workers, {"idle", "deaf"}, probe,
                        {.time_to_live = 2ms, .probe_interval = 1ms, .probe_timeout = 20ms});
  await([&] { return refreshed > 5 && set.status().at(1).state == replica_state::failed; });
  EXPECT_EQ(workers.stats().succeeded, 0);
}

using ReplicaFile = scratch;

TEST_F(ReplicaFile, ALaterSetStartsFromTheSavedTable) {
  pool workers(fixed(2));
  const replica_set_options sharing{.time_to_live = 1h, .table_file = folder() / "table"};
  {
    replica_set first(workers, {"a"}, always_answers, sharing);
    first.submit(name_of_replica).get();
  }
  const auto unwanted = [](const std::string&, const std::stop_token&) {
    ADD_FAILURE();
    return true;
  };
  const replica_set later(workers, {"a"}, unwanted, sharing);
  EXPECT_TRUE(later.status().at(0).latency);
}

TEST_F(ReplicaFile, ABadFileCostsOneWarning) {
  std::atomic<int> warnings{0};
  pool workers({.on_warning = [&](std::string_view) { ++warnings; }});
  {
    replica_set set(workers, {"a"}, always_answers, {.table_file = write("table", "my notes\n")});
    EXPECT_EQ(set.submit(name_of_replica).get(), "a");
  }
  EXPECT_EQ(warnings, 1);
  EXPECT_EQ(detail::read_text_file(folder() / "table", 100), "my notes\n");
}

TEST(ReplicaSet, HidesStallsOfHttpReplicasAndLosesNothingWhenOneIsKilled) {
  constexpr int count = 2000;
  std::map<std::string, http_replica> servers;
  for (const unsigned i : {1, 2, 3}) {
    servers.try_emplace(std::to_string(i),
                        replica_habits{.stall_share = 0.02, .stall = 2s, .seed = i});
  }
  const auto get = [&](const std::string& replica, const std::stop_token& stop) {
    return servers.at(replica).get(stop);
  };
  pool workers(fixed(32));
  replica_set set(workers, {"1", "2", "3"},
                  [&](const std::string& replica, const std::stop_token& stop) {
                    return !get(replica, stop).empty();
                  },
                  {.initial_timeout = 100ms, .min_timeout = 30ms});
  std::atomic<int> stalled{0};
  pool clients(fixed(8));
  clients.for_each(std::views::iota(0, count), [&](int i) {
    if (i == count / 2) {
      servers.at(std::ranges::max(set.status(), {}, &replica_status::attempts).name).kill();
    }
    stalled += set.submit(get).get() == "stalled" ? 1 : 0;
  });
  EXPECT_LT(stalled, count / 100);
  std::uint64_t attempts = 0;
  for (const replica_status& one : set.status()) attempts += one.attempts;
  EXPECT_LT(attempts, count * 1.1 + 50);
}

}  // namespace
}  // namespace flyball::test

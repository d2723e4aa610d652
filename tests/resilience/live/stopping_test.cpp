// The helpers when their pool stops, is full or is stuck, and when users' code is slow.
#include <flyball/liveness.hpp>
#include <flyball/replicas.hpp>
#include <flyball/restart.hpp>

#include "resilience/backoff.hpp"
#include "scheduler/pools.hpp"
#include "scheduler/system_thread.hpp"
#include "scheduler/test_hooks.hpp"

namespace flyball::test {
namespace {

TEST(Call, ThatAShutdownStopsIsCancelledWhateverItReturns) {
  pool workers(fixed(2));
  restarter calls(workers, {.backoff = 1h});
  gate running;
  auto half_done = calls.submit([&](const std::stop_token& stop) {
    running.meet(1);
    await_stop(stop);
  });
  auto in_backoff = calls.submit([](const std::stop_token&) { boom(); });
  running.await_arrivals(1);
  await([&] { return workers.stats().failed == 1; });
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_THROW(half_done.get(), task_cancelled);
  EXPECT_THROW(in_backoff.get(), task_cancelled);
}

TEST(Call, ThatOnlyHintedAtItsFailureThrowsIfAsked) {
  pool workers;
  restarter calls(workers);
  const auto hinting = [](const std::stop_token&) { this_task::fail(); };
  EXPECT_THROW(calls.submit(hinting).get(), task_failed);
  calls.submit(hinting);
  EXPECT_NO_THROW(workers.wait());
}

TEST(Call, SettlesHoweverItsRetryAndThePoolsEndInterleave) {
  for (int round = 0; round < 30; ++round) {
    std::vector<future<void>> results(200);
    {
      pool workers(fixed(1));
      restarter calls(
          workers,
          {.backoff = 2ms,
           .budget = std::make_shared<retry_budget>(retry_budget_options{.reserve = 1e9})});
      for (auto& one : results)
        one = calls.submit([](const std::stop_token&) { this_task::fail(); });
      std::this_thread::sleep_for(round * 100us);
    }
    EXPECT_TRUE(std::ranges::all_of(results, &future<void>::ready));
  }
}

TEST(Call, IsCancelledWithTheTaskThatWaitsForIt) {
  pool workers(fixed(1));
  restarter calls(workers, {.backoff = 1h});
  task_group group(workers);
  group.post([&] { calls.submit([](const std::stop_token&) { boom(); }).get(); });
  await([&] { return workers.stats().blocked == 1; });
  group.cancel();
  EXPECT_NO_THROW(group.wait());
}

TEST(Call, FromATaskLeavesNothingInTheQueue) {
  pool workers(fixed(1));
  restarter calls(workers);
  workers.post([&] {
    for (int i = 0; i < 1000; ++i) calls.submit([](const std::stop_token&) {}).get();
    EXPECT_EQ(workers.stats().queued, 0);
  });
  workers.wait();
}

TEST(Call, MeetsItsDeadlineAtAFullQueueAndBesideSlowDestructors) {
  gate door;
  pool workers(fixed(1, 1));
  occupy(workers, door);
  workers.post([] {});
  restarter calls(workers, {.deadline = 5ms});
  gate closing;
  for (int i = 0; i < 2; ++i) {
    auto result =
        calls.submit([link = on_destruction([&] { closing.pass(); })](const std::stop_token&) {});
    EXPECT_THROW(result.get(), deadline_exceeded);
  }
  door.open();
  EXPECT_FALSE(workers.wait_for(10ms));
  closing.open();
  workers.wait();
}

TEST(Call, ThatFoundNoRoomSettlesThoughThePoolEndsBeforeItsTimerRings) {
  static std::atomic<bool> timer_may_go_on;
  timer_may_go_on = false;
  detail::test_hooks::on_handover = [] {
    if (detail::role_of_this_thread() == detail::thread_role::timer)
      await([] { return timer_may_go_on.load(); });
  };
  pool workers(fixed(1, 1));
  workers.pause();
  workers.post([] {});
  workers.post_after(0s, [] {});
  auto result = restarter(workers, {.deadline = 1ms}).submit([](const std::stop_token&) {});
  const std::jthread late([&] {
    await([&] { return workers.stats().threads == 0; });
    std::this_thread::sleep_for(20ms);
    timer_may_go_on = true;
  });
  workers.shutdown();
  detail::test_hooks::on_handover = nullptr;
  ASSERT_TRUE(result.ready());
  EXPECT_THROW(result.get(), deadline_exceeded);
}

TEST(Call, BacksOffWithJitterUpToTheCap) {
  const detail::backoff_schedule waits{.first = 1s, .longest = 30s};
  std::minstd_rand chance(1);
  EXPECT_EQ(waits.at_most(3), 4s);
  EXPECT_EQ(waits.at_most(1000), 30s);
  EXPECT_NE(waits.draw(1, chance), waits.draw(1, chance));
  for (int i = 0; i < 100; ++i) EXPECT_GE(waits.draw(9, chance), 15s);

  pool workers;
  restarter calls(workers, {.backoff = 1h, .max_backoff = 1ms});
  EXPECT_THROW(calls.submit([](const std::stop_token&) { boom(); }).get(), std::runtime_error);
  EXPECT_EQ(workers.stats().failed, 4);
}

TEST(Hedge, TakesTheThreadOfItsSlowAttemptWhenThereIsNoOther) {
  pool workers(fixed(2));
  replica_set set(workers, {"a", "b"}, [](const auto&, const auto&) { return true; },
                  {.initial_timeout = 5ms, .max_attempts = 100});
  set.mark_down("b");
  gate stuck;
  const auto ask = [&](const std::string& replica, const std::stop_token& stop) {
    if (replica == "a") {
      stuck.meet(2);
      set.mark_up("b");
      set.mark_down("a");
      await_stop(stop);
    }
    return replica;
  };
  std::array replies{set.submit(ask), set.submit(ask)};
  for (auto& reply : replies) EXPECT_EQ(reply.get(), "b");
  workers.wait();
}

TEST(Probe, NeedsNoWorkerAndHasFailedAtItsTimeout) {
  gate door;
  gate deaf;
  pool workers(fixed(1));
  occupy(workers, door);
  const auto probe = [&](const std::string& replica, const std::stop_token&) {
    if (replica == "deaf") deaf.pass();
    return true;
  };
  const replica_set set(workers, {"sound", "deaf"}, probe,
                        {.probe_interval = 1ms, .probe_timeout = 20ms});
  await([&] { return set.status()[0].latency && set.status()[1].state == replica_state::failed; });
  door.open();
  workers.wait();
  deaf.open();
  await([&] { return set.status()[1].state == replica_state::available; });
}

liveness_options eager_pings(ping_function ping) {
  return {.probing = {.goal = fixed_period{50ms}, .ping_timeout = 10ms}, .ping = std::move(ping)};
}

TEST(Ping, AndASlowCallbackHoldUpNeitherTasksNorTimersNorWait) {
  gate door;
  gate told;
  pool workers(fixed(1));
  liveness_options settings = eager_pings([&](const std::string&) {
    door.pass();
    return false;
  });
  settings.on_failed = [&](const std::string&) { told.pass(); };
  liveness_monitor monitor(workers, settings);
  for (const char* node : {"a", "b", "c"}) monitor.add(node);
  told.await_arrivals(1);
  std::atomic<bool> ran = false;
  workers.post_after(1ms, [&] { ran = true; });
  await([&] { return ran && monitor.stats().down == 3; });
  workers.wait();
  door.open();
  told.open();
}

TEST(Ping, RestoresWhatAnEarlierMonitorMarkedDownButNotWhatTheUserDid) {
  pool workers;
  replica_set set(workers, {"a", "b"}, [](const auto&, const auto&) { return true; });
  const auto is_down = [&](std::size_t i) { return set.status()[i].state == replica_state::down; };
  {
    const liveness_monitor first(workers, set, eager_pings([](const auto&) { return false; }));
    await([&] { return is_down(0) && is_down(1); });
  }
  set.mark_down("b");
  liveness_options patient = eager_pings([](const auto&) { return true; });
  patient.probing = {.goal = fixed_period{2s}, .ping_timeout = 500ms};
  const liveness_monitor second(workers, set, patient);
  await([&] { return !is_down(0) && second.stats().pings >= 2; });
  EXPECT_TRUE(is_down(1));
}

}  // namespace
}  // namespace flyball::test

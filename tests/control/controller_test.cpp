#include <flyball/controller.hpp>

#include <random>
#include <tuple>

#include "control/rig.hpp"

namespace flyball::test {
namespace {

using enum control_state;
using enum decision_reason;

auto summary(const decision& made) { return std::tuple(made.state, made.new_limit, made.reason); }
auto is(control_state state, std::size_t limit, decision_reason reason) {
  return std::tuple(state, limit, reason);
}

TEST(PaperRules, WalkThroughAllFiveStates) {
  rig run({.initial_limit = 16, .tuning = tuning::paper()}, knee_at(24));
  EXPECT_EQ(run.control.state(), base);
  EXPECT_EQ(summary(run.next_decision()), is(add_thread, 20, base_measured));
  EXPECT_EQ(summary(run.next_decision()), is(add_thread, 25, step_paid));
  EXPECT_EQ(summary(run.next_decision()), is(add_thread, 31, step_paid));
  EXPECT_EQ(summary(run.next_decision()), is(max, 31, step_did_not_pay));
  EXPECT_EQ(summary(run.next_decision()), is(remove_thread, 28, peak_measured));
  EXPECT_EQ(summary(run.next_decision()), is(remove_thread, 25, throughput_kept));
  EXPECT_EQ(summary(run.next_decision()), is(remove_thread, 23, throughput_kept));
  EXPECT_EQ(summary(run.next_decision()), is(remove_thread, 21, throughput_kept));
  EXPECT_EQ(summary(run.next_decision()), is(steady, 23, throughput_lost));
  const moment settled = run.now;
  EXPECT_EQ(summary(run.next_decision()), is(base, 14, period_over));
  EXPECT_NEAR(seconds(run.now - settled).count(), 50, 1);
}

TEST(PaperRules, UndoAStepThatThrashes) {
  rig run({.initial_limit = 16, .tuning = tuning::paper()},
          [](std::size_t threads) { return threads <= 22 ? 100.0 * threads : 300.0; });
  run.run_until(max);
  EXPECT_EQ(summary(run.log.back()), is(max, 20, step_harmed));
}

TEST(PaperRules, LeaveTheSteadyStateOnAChange) {
  rig run({.initial_limit = 16, .tuning = tuning::paper()}, knee_at(24));
  run.run_until(steady);
  run.throughput = knee_at(12);
  EXPECT_EQ(summary(run.next_decision()), is(base, 14, throughput_changed));
}

TEST(Controller, ClimbsToTheKneeAndThenVisitsAllFiveStates) {
  rig run({.initial_limit = 2}, knee_at(100));
  for (const std::size_t size : {7, 17, 37, 77, 157})
    EXPECT_EQ(run.next_decision().new_limit, size);
  EXPECT_EQ(summary(run.next_decision()), is(base, 104, knee_estimated));
  for (const control_state state : {max, remove_thread, steady, base, add_thread})
    run.run_until(state);
  run.run_for(1min);
  run.run_until(steady);
  EXPECT_NEAR(run.control.limit(), 97, 2);
  EXPECT_EQ(run.control.learned(), (learned_state{.limit = run.control.limit()}));
}

TEST(Controller, ReportsItsEvidence) {
  rig run({.warm_start = learned_state{.limit = 100}}, knee_at(1000));
  run.run_until(add_thread);
  const decision made = run.next_decision();
  EXPECT_EQ(made.time, run.now);
  EXPECT_EQ(made.old_limit, 100);
  EXPECT_NEAR(made.throughput, 10'000, 1e-6);
  EXPECT_LT(made.throughput_error, 200);
  EXPECT_EQ(made.samples % 100, 0);
  EXPECT_GT(made.samples, 0);
  EXPECT_EQ(describe(made), "61 to 100 threads gained 64 %, needed 36 %: the step paid; limit 130");
}

TEST(Controller, AClimbThatIsCutShortIsStillLearned) {
  rig run({.initial_limit = 2}, knee_at(100));
  EXPECT_EQ(run.control.learned(), std::nullopt);
  while (run.control.limit() < 64) run.observe(run.rounds());
  EXPECT_EQ(run.control.learned(), (learned_state{.limit = 37}));
}

TEST(Controller, NeedsOnlyTheRequiredFieldsHoweverRarelyItIsTold) {
  for (const seconds every : {20ms, 1000ms, 5000ms}) {
    rig run({.initial_limit = 2}, {});
    for (const double knee : {30.0, 90.0, 12.0}) {
      double limits = 0;
      for (int i = 0; i < 6000; ++i) {
        const auto limit = static_cast<double>(run.control.limit());
        const double done = std::round(100 * std::min(limit, knee) * every.count());
        run.observe({.elapsed = every,
                     .busy = limit * every,
                     .succeeded = static_cast<std::uint64_t>(done),
                     .work = done});
        limits += i < 3000 ? 0 : limit / 3000;
      }
      EXPECT_NEAR(limits / knee, 1.03, 0.12) << every.count() << ' ' << knee;
    }
  }
}

TEST(Controller, ResumesItsClimbWhenTheBoundIsLifted) {
  rig run({.max_limit = 10, .initial_limit = 2}, knee_at(100));
  run.run_until(steady);
  EXPECT_EQ(run.control.limit(), 10);
  run.control.set_bounds(1, 1000);
  run.run_for(2s);
  EXPECT_GE(run.control.limit(), 60);
}

TEST(Controller, AHiccupDuringAStepUpIsNoCliff) {
  const auto quick = [](std::size_t threads) {
    return 1000.0 * std::min<std::size_t>(threads, 100);
  };
  rig run({.initial_limit = 2}, quick);
  while (run.control.limit() < 16) run.observe(run.rounds());
  run.observe({.elapsed = 40ms, .busy = run.control.limit() * seconds(40ms)});
  run.run_until(steady);
  EXPECT_FALSE(run.decided(step_harmed));
  EXPECT_NEAR(run.control.limit(), 100, 7);
}

TEST(Controller, FindsAKneeBetweenTwoStepsFromCoarseObservations) {
  for (std::size_t knee = 10; knee < 300; knee += 7) {
    rig run({.initial_limit = 2}, knee_at(knee));
    while (run.next_decision().reason != knee_estimated) {
    }
    EXPECT_NEAR(run.control.limit(), 1.05 * knee, 0.1 * knee + 1);
  }
}

TEST(Controller, TimesSilencesInSlotTimeFromTheRequiredFields) {
  rig run({.initial_limit = 2}, knee_at(64));
  // All tasks end in step, with the last of six looks in a round.
  while (run.now < 2min) {
    const std::size_t limit = run.control.limit();
    const seconds look(limit / run.throughput(limit) / 6);
    for (int i = 1; i <= 6; ++i) {
      const std::size_t ended = i == 6 ? limit : 0;
      run.observe({.elapsed = look, .busy = limit * look, .succeeded = ended, .work = 1.0 * ended});
    }
    ASSERT_TRUE(run.now < 1s || run.control.limit() >= 30) << run.control.limit();
  }
}

TEST(Controller, ADrasticChangeThatBeginsMildlyIsStillDrastic) {
  rig run({.initial_limit = 2, .tuning = {.max_steady = 2s}}, knee_at(10));
  run.run_until(steady);
  for (int i = 0; i < 5; ++i) run.observe(run.rounds());
  run.throughput = [](std::size_t threads) { return 0.8 * knee_at(10)(threads); };
  run.run_until(base);
  run.throughput = [](std::size_t threads) { return knee_at(60)(threads) / 6; };
  run.run_for(20s);
  run.run_until(steady);
  EXPECT_NEAR(run.control.limit(), 58, 3);
}

TEST(Controller, ComesDownFromFarTooMany) {
  rig run({.warm_start = learned_state{.limit = 900}}, knee_at(10));
  EXPECT_EQ(run.control.limit(), 900);
  run.run_for(1min);
  run.run_until(steady);
  EXPECT_TRUE(run.decided(still_saturated));
  EXPECT_NEAR(run.control.limit(), 9.5, 0.5);  // 95 % of the knee
}

TEST(Controller, FindsTheEdgeOfACliffAndRemembersIt) {
  rig run({.initial_limit = 2},
          [](std::size_t threads) { return threads <= 44 ? 100.0 * threads : 500.0; });
  run.run_for(1min);
  run.run_until(steady);
  EXPECT_NEAR(run.control.limit(), 43.5, 1.5);
  run.log.clear();
  run.run_until(base);
  run.run_until(steady);
  EXPECT_LE(std::ranges::max(run.log, {}, &decision::new_limit).new_limit, 46);

  run.throughput = knee_at(200);
  while (run.control.limit() < 190) run.observe(run.rounds());
  EXPECT_LT(run.now, 20min);
}

TEST(Controller, NoticesAddedCapacityThatChangesNothingAtItsSize) {
  rig run({.initial_limit = 2}, knee_at(20));
  run.run_until(steady);
  run.throughput = knee_at(80);
  const moment changed = run.now;
  while (run.control.limit() < 76) run.observe(run.rounds());
  EXPECT_LT(run.now - changed, 10s);
}

TEST(Controller, CountsWorkAndNotTasks) {
  rig run({.initial_limit = 2}, knee_at(20));
  run.run_until(steady);
  run.log.clear();
  for (int i = 0; i < 3; ++i) {
    observation bigger = run.rounds();
    bigger.succeeded /= 4;
    bigger.root_time /= 2;
    run.observe(bigger);
  }
  EXPECT_FALSE(run.decided(throughput_changed));
}

TEST(Controller, LearnsNothingFromIdleTime) {
  rig run({.initial_limit = 8}, knee_at(100));
  for (int i = 0; i < 1000; ++i) {
    observation half = run.rounds();
    half.elapsed = 400ms;
    half.busy = half.success_time = 4 * half.elapsed;
    half.work = half.succeeded = 160;
    half.root_time = std::sqrt(160 * half.success_time.count());
    run.observe(half);
  }
  // Twice what has run, and no probe.
  EXPECT_LE(run.control.limit(), 11);
  EXPECT_LE(run.log.size(), 1);
}

TEST(Controller, FiltersAPause) {
  rig run({.initial_limit = 2, .tuning = {.min_steady = 5min}}, knee_at(20));
  run.run_until(steady);
  for (int i = 0; i < 10; ++i) run.observe(run.rounds());
  run.log.clear();
  observation stopped = run.rounds();
  stopped.elapsed += 20s;
  stopped.busy += 20s * run.control.limit();
  stopped.success_time += 20s * run.control.limit();
  run.observe(stopped);
  for (int i = 0; i < 50; ++i) run.observe(run.rounds());
  EXPECT_TRUE(run.log.empty());
}

TEST(Controller, BacksOffAtOnceWhenToldOfOverload) {
  rig run({.initial_limit = 2}, knee_at(20));
  run.run_until(steady);
  const std::size_t before = run.control.limit();
  observation refused{.elapsed = 1ms, .busy = 1ms * before, .retry_after = 2s};
  refused.record(outcome::overloaded, 0s);
  run.observe(refused);
  EXPECT_LE(run.control.limit(), (before + 1) / 2);
  EXPECT_TRUE(run.control.backing_off());
  EXPECT_EQ(run.control.hold(), 2s);
  run.observe({.elapsed = 1500ms});
  EXPECT_NEAR(run.control.hold().count(), 0.5, 1e-9);
}

// C8
TEST(Controller, GrowsGeometricallyInSilenceUnlessTheTasksCompute) {
  for (const bool computing : {false, true}) {
    rig run({.initial_limit = 4, .cores = 4}, {});
    for (int i = 0; i < 28; ++i) {
      run.observe(
          {.elapsed = 250ms, .busy = 250ms * run.control.limit(), .cpu = computing ? 1s : 0s});
    }
    EXPECT_EQ(run.control.limit(), computing ? 5 : 512);
  }
}

// C12: tasks could use 16 processors in a burst, but the quota is two.
TEST(Controller, StaysAtTheCoreCountForTasksThatCompute) {
  for (const std::size_t cores : {2, 64}) {
    rig run({.initial_limit = cores, .cores = cores}, knee_at(cores));
    for (int i = 0; i < 2000; ++i) {
      observation seen = run.rounds();
      seen.cpu = seen.elapsed * std::min(cores, run.control.limit());
      run.observe(seen);
      EXPECT_LE(run.control.limit(), cores);
      EXPECT_TRUE(run.control.state() != steady || run.control.limit() == cores);
    }
  }
}

TEST(Controller, LeavesTinyTasksAtTheCoreCount) {
  rig run({.initial_limit = 2, .cores = 2}, {});
  while (run.control.state() != steady) {
    run.observe({.elapsed = 5ms,
                 .busy = 10ms,
                 .succeeded = 100'000,
                 .work = 100'000,
                 .success_time = 10ms});
    EXPECT_EQ(run.control.limit(), 2);
  }
}

TEST(Controller, RefusesBadInput) {
  EXPECT_THROW(controller({.min_limit = 0}), std::invalid_argument);
  EXPECT_THROW(controller({.min_limit = 5, .max_limit = 4}), std::invalid_argument);
  EXPECT_THROW(controller().observe(0s, {.elapsed = -1s}), std::invalid_argument);
  EXPECT_THROW(controller().observe(0s, {.elapsed = 1s, .work = NAN}), std::invalid_argument);
}

TEST(Controller, KeepsItsBoundsAndAnUnbrokenLogOnAnyInput) {
  for (unsigned seed = 0; seed < 200; ++seed) {
    std::mt19937 random(seed);
    std::size_t least = 1 + random() % 5;
    std::size_t most = least + random() % 200;
    tuning rules = seed % 5 == 0 ? tuning::paper() : tuning();
    rules.epoch = seed % 7 == 0 ? 5s : 0s;
    rig run({.min_limit = least,
             .max_limit = most,
             .initial_limit = random() % 50,
             .cores = seed % 3,
             .tuning = rules},
            {});
    std::size_t limit = run.control.limit();
    for (int i = 0; i < 500; ++i) {
      if (i % 60 == 0) run.throughput = knee_at(1 + random() % 100);
      observation seen = run.rounds();
      switch (random() % 30) {
        case 0: seen = {.elapsed = seen.elapsed * 20, .busy = seen.busy * 20}; break;
        case 1: seen = {.elapsed = seen.elapsed, .busy = seen.busy, .failed = 500}; break;
        case 2: seen.work = 0; break;
        case 3: seen = {}; break;
        case 6: seen.record(outcome::overloaded, 100us); break;
        case 7: seen += {.failed = 3, .failure_time = 50 * seen.elapsed}; break;
        case 8: seen.instants = random() % (2 * seen.succeeded); break;
        case 4: seen.cpu = seen.busy; break;
        case 5:
          least = 1 + random() % 5;
          most = i % 4 == 0 ? least + random() % 200 : std::max(most, least);
          run.control.set_bounds(least, most);
          break;
        default: seen.work *= 0.8 + 0.004 * (random() % 100);
      }
      run.observe(seen);
      ASSERT_GE(run.control.limit(), least) << seed;
      ASSERT_LE(run.control.limit(), most) << seed;
      ASSERT_GT(run.control.interval(), 0s) << seed;
      ASSERT_LT(run.control.hold(), 1h) << seed;
    }
    for (const decision& made : run.log) {
      ASSERT_EQ(made.old_limit, std::exchange(limit, made.new_limit)) << seed;
      ASSERT_TRUE(std::isfinite(made.gain + made.throughput + made.throughput_error)) << seed;
    }
  }
}

}  // namespace
}  // namespace flyball::test

#include <mutex>
#include <set>

#include <flyball/restart.hpp>

#include "stream/streams.hpp"

namespace flyball::test {
namespace {

TEST(StreamDestinations, ABacklogDoesNotHideTheOthersEvents) {
  pool workers;
  gate door;
  int others = 0;
  const run_summary summary = numbers(10010)
                                  .map(workers,
                                       [&](int event) {
                                         if (event < 10000) door.pass();
                                         return event;
                                       },
                                       {.destination = [](int event) { return event / 10000; }})
                                  .run([&](int) {
                                    if (++others == 10) door.open();
                                  });
  EXPECT_EQ(summary.succeeded, 10010);
}

TEST(StreamDestinations, GoWithKeysOrderAndRetries) {
  pool workers;
  std::array<int, 7> last{-1, -1, -1, -1, -1, -1, -1};
  std::vector<char> tried(500);
  std::vector<int> results;
  const auto handler = [&](int event) {
    if (std::exchange(tried[event], 1) == 0 && event % 10 == 0) {
      this_task::bad_item();
      boom();
    }
    EXPECT_LT(std::exchange(last.at(event % 7), event), event);
    return event;
  };
  numbers(500)
      .map(workers, handler,
           {.key = [](int event) { return event % 7; },
            .retry = generous(2),
            .destination = [](int event) { return event % 3 == 0 ? "a" : "b"; }})
      .run(first_of(results), {.ordered = true});
  EXPECT_EQ(results, up_to(500));
}

TEST(StreamDestinations, ABatchHasOneAndABadOneFailsOnlyItsEvent) {
  pool workers;
  std::vector<int> dead;
  const auto where = [](int event) { return destination(std::to_string(event % 4), event - 1); };
  const auto handler = [](std::span<int> batch) {
    for (const int event : batch) EXPECT_EQ(event % 4, batch.front() % 4);
  };
  const run_summary summary =
      numbers(400)
          .map_batches(workers, {.max_size = 7}, handler,
                       {.dead_letter = [&](int event, const auto&) { dead.push_back(event); },
                        .destination = where})
          .run();
  EXPECT_EQ(summary.succeeded, 399);
  EXPECT_EQ(dead, std::vector{0});
}

TEST(StreamDestinations, OneThatFailsDoesNotUseUpTheOthersRetries) {
  pool workers;
  std::atomic<int> buried{0};
  std::atomic<bool> stumbled{false};
  const auto handler = [&](int event) {
    if (event == 300) await([&] { return buried == 300; });
    if (event < 300 || !stumbled.exchange(true)) this_task::bad_item();
  };
  const run_summary summary = numbers(301)
                                  .map(workers, handler,
                                       {.retry = {.max_attempts = 5, .backoff = 0s},
                                        .dead_letter = [&](int, const auto&) { ++buried; },
                                        .destination = [](int event) { return event / 300; }})
                                  .run();
  EXPECT_EQ(summary.succeeded, 1);
}

TEST(StreamDestinations, ARetryAfterInARestartedStageHoldsOnlyItsOwnAndACancelEndsIt) {
  pool workers;
  std::stop_source cancel;
  int good = 0;
  const auto handler = [](int event) {
    if (event % 2 == 0) this_task::overloaded(1h);
  };
  const run_summary summary =
      numbers(100)
          .map(workers, handler,
               {.dead_letter = [](int, const auto&) {},
                .restart = std::make_shared<restart_learner>(workers),
                .destination = [](int event) { return event % 2; }})
          .run([&](auto) { static_cast<void>(++good == 50 && cancel.request_stop()); },
               {.cancel = cancel.get_token()});
  EXPECT_EQ(summary.succeeded, 50);
  EXPECT_GE(summary.unfinished, 49);
  workers.wait();
}

TEST(StreamDestinations, RunInTheTasksOfAFullPool) {
  pool workers(fixed(2));
  workers.for_each(std::vector<int>(2), [&](int) {
    EXPECT_EQ(numbers(50).map(workers, same, {.destination = same}).run().succeeded, 50);
  });
}

TEST(AsyncStage, KeepsMoreInFlightThanThereAreThreadsAndKeepsTheOrder) {
  pool workers(fixed(1));
  pool network;
  std::atomic<int> open{0};
  std::atomic<int> most{0};
  std::vector<int> results;
  const auto handler = [&](int& event, completion<int> done) {
    most = std::max(most.load(), ++open);
    network.post_after(10ms, [&, done = std::move(done)]() mutable {
      --open;
      done.succeed(event);
      done.fail();
    });
  };
  numbers(600).map_async<int>(workers, handler).run(first_of(results), {.ordered = true});
  EXPECT_EQ(results, up_to(600));
  EXPECT_GT(most, 1);
  EXPECT_EQ(workers.stats().succeeded, 600);
}

TEST(AsyncStage, EveryWayToFailIsRetriedAndReported) {
  pool workers;
  std::map<int, std::string> dead;
  const auto handler = [](int event, completion<> done) {
    if (event == 1) boom();
    if (event == 2) done.bad_item(std::make_exception_ptr(std::runtime_error("bad")));
    if (event == 3) done.overloaded();
    if (event == 4) this_task::fail();
    if (event >= 4) done.succeed();
  };
  const auto bury = [&](int event, const std::exception_ptr& error) {
    dead[event] = error_of([&] { std::rethrow_exception(error); });
  };
  const run_summary summary =
      numbers(6)
          .map_async(workers, handler,
                     {.retry = generous(2), .dead_letter = bury, .destination = same})
          .run();
  const std::string plain = task_failed().what();
  EXPECT_EQ(dead, (std::map<int, std::string>{
                      {0, plain}, {1, "boom"}, {2, "bad"}, {3, plain}, {4, plain}}));
  EXPECT_EQ(summary.retries, 5);
  EXPECT_EQ(workers.stats().failed, 10);
}

TEST(AsyncStage, ACancelWaitsForOpenCompletionsAndNoCheckpointPassesThem) {
  pool workers;
  std::stop_source cancel;
  std::jthread device;
  std::atomic<bool> let_go{false};
  const auto handler = [&](int event, completion<> done) {
    if (event == 5) {
      device = std::jthread([&, late = std::move(done)]() mutable {
        cancel.request_stop();
        await_stop(late.stop_token());
        let_go = true;
        late.succeed();
      });
    } else {
      done.succeed();
    }
  };
  const run_summary summary =
      numbers(1000).map_async(workers, handler).run({.cancel = cancel.get_token()});
  EXPECT_TRUE(let_go);
  EXPECT_LE(summary.checkpoint, 5);
  EXPECT_EQ(summary.failed, 0);
}

TEST(AsyncStage, ADrainWaitsForOpenCompletions) {
  pool workers;
  pool network;
  std::jthread closer;
  std::vector<int> got;
  const auto ask = [&](int event, completion<int> done) {
    closer = std::jthread([&] { workers.shutdown(); });
    network.post_after(20ms, [event, done = std::move(done)]() mutable { done.succeed(event); });
  };
  numbers(1).map_async<int>(workers, ask).run(first_of(got));
  EXPECT_EQ(got, up_to(1));
}

TEST(AsyncStage, OpensMoreCompletionsThanThreadsBeforeAnyHasEnded) {
  pool workers({.max_threads = 1, .tuning = {.patience = 20ms}});
  std::vector<completion<>> open;
  const auto ask = [&](int /*event*/, completion<> done) {
    open.push_back(std::move(done));
    if (open.size() < 8) return;
    for (completion<>& one : open) one.succeed();
  };
  EXPECT_EQ(numbers(8).map_async(workers, ask).run().succeeded, 8);
}

}  // namespace
}  // namespace flyball::test

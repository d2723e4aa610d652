// What a run does when it is cancelled, meets an error, resumes, or is a task itself.
#include <functional>
#include <semaphore>

#include <flyball/restart.hpp>

#include "stream/streams.hpp"

namespace flyball::test {
namespace {

TEST(StreamCancel, NeedsNeitherAWorkerNorTheEndOfAHold) {
  pool workers(fixed(1));
  workers.submit([] { this_task::overloaded(1h); }).get();
  std::stop_source cancel;
  const std::jthread user([&] {
    await([&] { return workers.stats().queued > 0; });
    cancel.request_stop();
  });
  const run_summary summary = numbers(100).map(workers, same).run({.cancel = cancel.get_token()});
  EXPECT_EQ(summary.unfinished, summary.fetched);
  EXPECT_EQ(workers.stats().queued, 0);
}

TEST(StreamCancel, IsNoticedBeforeTheNextResultGoesToTheSink) {
  pool workers(fixed(2));
  std::stop_source cancel;
  std::atomic<int> handled = 0;
  const auto first_is_last = [&](int event) {
    if (event == 0) await([&] { return handled == 99; });
    ++handled;
  };
  const run_summary summary = numbers(100)
                                  .map(workers, first_is_last)
                                  .run([&](auto) { cancel.request_stop(); },
                                       {.ordered = true, .cancel = cancel.get_token()});
  EXPECT_EQ(summary.succeeded, 1);
  EXPECT_EQ(summary.checkpoint, 1);
}

TEST(StreamCancel, ComesFromTheCallingTaskToo) {
  pool workers(fixed(3));
  task_group group(workers);
  std::string ending;
  group.post([&] {
    const auto handler = [&](int, const std::stop_token& stop) {
      group.cancel();
      await_stop(stop);
    };
    ending = error_of([&] { from(std::views::iota(0)).map(workers, handler).run(); });
  });
  group.wait();
  EXPECT_EQ(ending, task_cancelled().what());
}

TEST(StreamCancel, AnEventThatAShutdownCutsShortIsUnfinished) {
  for (const bool own_pool : {true, false}) {
    pool workers(fixed(1));
    pool other(fixed(1));
    pool& used = own_pool ? workers : other;
    ledger_source events(100);
    std::uint64_t saved = 0;
    const auto handler = [&](int event) {
      if (event == 5) used.shutdown(shutdown_mode::cancel);
      used.submit([] {}).get();
    };
    EXPECT_THROW(from(events)
                     .map(workers, handler, {.dead_letter = [](int, const auto&) { FAIL(); }})
                     .run({.on_checkpoint = [&](std::uint64_t at) { saved = at; }}),
                 pool_closed);
    EXPECT_LE(saved, 5);
    EXPECT_EQ(events.fates.at(5), event_fate::unfinished);
  }
}

TEST(StreamDrain, EndsARunThatWaitsForInputOrARetry) {
  for (const bool has_retry : {false, true}) {
    pool workers(fixed(1));
    channel<int> events;
    events.push(1);
    const std::jthread closer([&] {
      await([&] { return workers.stats().succeeded + workers.stats().failed == 1; });
      workers.shutdown();
    });
    const auto handler = [&](int) {
      if (has_retry) boom();
    };
    const retry_options patient{.max_attempts = 2, .backoff = 1h, .max_backoff = 1h};
    EXPECT_THROW(from(events).map(workers, handler, {.retry = patient}).run(), pool_closed);
  }
}

TEST(StreamDrain, MakesNoDeadLetterOfACallThatItDeniesARetry) {
  pool workers(fixed(1));
  pool other(fixed(1));
  restarter calls(other, {.backoff = 1h});
  const std::jthread closer([&] {
    await([&] { return other.stats().failed == 1; });
    other.shutdown();
  });
  const auto handler = [&](int) { calls.submit([](const std::stop_token&) { boom(); }).get(); };
  EXPECT_THROW(
      numbers(1).map(workers, handler, {.dead_letter = [](int, const auto&) { FAIL(); }}).run(),
      pool_closed);
}

TEST(StreamDrain, MayBeBegunByTheSourceOfARunInATask) {
  pool workers(fixed(2));
  const auto closing = std::views::iota(0, 3) | std::views::transform([&](int event) {
                         workers.shutdown();
                         return event;
                       });
  EXPECT_TRUE(
      workers.submit([&] { return from(closing).map(workers, same).run(); }).get().complete);
}

TEST(StreamError, StopsTheHandlersThatListenAndKeepsTheResultsOfOthers) {
  pool workers(fixed(3));
  gate all;
  std::atomic<bool> was_stopped = false;
  std::vector<int> got;
  const auto handler = [&](int event) {
    all.meet(3);
    if (event == 0) boom();
    if (event == 1) await_stop(this_task::stop_token());
    was_stopped = was_stopped || event == 1;
    await([&] { return was_stopped.load(); });
    return event;
  };
  EXPECT_EQ(error_of([&] { numbers(3).map(workers, handler).run(first_of(got)); }), "boom");
  EXPECT_EQ(got, std::vector{2});
}

TEST(StreamError, IsNotOvertakenByItsKeyInAnyStage) {
  for (const bool key_is_early : {true, false}) {
    pool workers(fixed(2));
    gate failed;
    std::atomic<int> overtakers = 0;
    const event_key<int> key = [](int event) { return event == 0; };
    const auto early = [&](int event) {
      if (event == 0) {
        failed.await_arrivals(1);
        std::this_thread::sleep_for(30ms);
      }
      if (event == 1) {
        failed.meet(1);
        boom();
      }
      overtakers += key_is_early && event > 1 ? 1 : 0;
      return event;
    };
    const auto late = [&](int event) { overtakers += event > 1 ? 1 : 0; };
    EXPECT_THROW(numbers(50)
                     .map(workers, early, {.key = key_is_early ? key : event_key<int>()})
                     .map(workers, late, {.key = key})
                     .run({.ordered = true}),
                 std::runtime_error);
    EXPECT_EQ(overtakers, 0);
  }
}

TEST(StreamError, AtTheStartStillClosesAChannel) {
  channel<int> events;
  EXPECT_THROW(from(events).run({.checkpoint_file = "/dev/null"}), std::runtime_error);
  EXPECT_FALSE(events.push(1));
}

// Gives no more while sixteen events are unacknowledged.
class credit_source : public source<int> {
 public:
  bool fetch(std::vector<int>& into, std::size_t most, std::stop_token /*stop*/) override {
    largest_request = given_ < skipped ? std::max(largest_request, most) : largest_request;
    credit_.acquire();
    do {
      into.push_back(given_++);
    } while (into.size() < most && given_ < skipped + 10 && credit_.try_acquire());
    return given_ < skipped + 10;
  }
  void acknowledge(std::span<const receipt> ended) override { credit_.release(std::ssize(ended)); }

  static constexpr int skipped = 2000;
  std::size_t largest_request = 0;

 private:
  std::counting_semaphore<> credit_{16};
  int given_ = 0;
};

TEST(StreamResume, SkipsAFewEventsAtATimeAndAcknowledgesThemMeanwhile) {
  pool workers(fixed(2));
  credit_source events;
  EXPECT_EQ(from(events).map(workers, same).run({.start_at = credit_source::skipped}).succeeded,
            10);
  EXPECT_LE(events.largest_request, 64);
}

TEST(StreamInTasks, KeepsNearTheLimitOnAnyPool) {
  for (const bool own_pool : {true, false}) {
    pool files({.max_threads = 300, .tuning = {.patience = 1h}});
    pool other(fixed(4));
    std::atomic<int> open = 0;
    std::atomic<int> beyond = 0;
    std::atomic<int> highest_limit = 0;
    files.for_each(std::views::iota(0, 300), [&](int) {
      highest_limit = std::max<int>(highest_limit, files.stats().limit);
      beyond += ++open > 100 + 2 * highest_limit ? 1 : 0;
      numbers(4).map(own_pool ? files : other, [](int) { std::this_thread::sleep_for(1ms); }).run();
      --open;
    });
    EXPECT_EQ(beyond, 0);
  }
}

TEST(StreamInTasks, EndsThoughEveryThreadOfBothPoolsRunsOne) {
  for (const bool crossing : {true, false}) {
    std::array<pool, 2> pools{pool(fixed(2)), pool(fixed(2))};
    gate all;
    std::atomic<std::uint64_t> done = 0;
    for (std::size_t i = 0; i < 4; ++i) {
      pools.at(i % 2).post([&, i] {
        all.meet(4);
        done += numbers(20).map(pools.at((crossing ? i + 1 : i) % 2), same).run().succeeded;
      });
    }
    for (pool& one : pools) one.wait();
    EXPECT_EQ(done, 80);
  }
}

TEST(StreamOutage, CostsTimeAndNoEvent) {
  pool workers(fixed(4));
  ledger_source events(3000);
  std::atomic<int> refusals = 0;
  // It lasts for far more attempts than the budget has saved.
  const auto call = [&](int event) {
    if (event >= 1000 && refusals < 300) {
      ++refusals;
      boom();
    }
    std::this_thread::sleep_for(100us);
  };
  const run_summary summary =
      from(events).map(workers, call, {.retry = {.max_attempts = 10, .backoff = 5ms}}).run();
  EXPECT_EQ(summary.succeeded, 3000);
}

TEST(StreamAndOtherPool, AnEventWhosePartsItsCancelCutShortIsUnfinished) {
  using part = std::function<void(const std::stop_token&)>;
  const std::vector<std::function<void(pool&, const part&)>> ways{
      [](pool& other, const part& body) { other.submit(body).get(); },
      [](pool& other, const part& body) {
        other.for_each(std::vector<int>(1), [&](int, const std::stop_token& stop) { body(stop); });
      },
      [](pool& other, const part& body) {
        task_group parts(other);
        parts.post([&] { other.submit(body).wait(); });
        parts.wait();
      }};
  for (const auto& way : ways) {
    pool workers(fixed(1));
    pool other(fixed(2));
    gate begun;
    const std::jthread user([&] {
      begun.meet(2);
      other.shutdown(shutdown_mode::cancel);
    });
    const auto handler = [&](int event) {
      way(other, [&](const std::stop_token& stop) {
        begun.meet(2);
        await_stop(stop);
      });
      return event;
    };
    EXPECT_THROW(numbers(1).map(workers, handler).run([](int) { ADD_FAILURE(); }), pool_closed);
  }
}

TEST(StreamAndOtherPool, ANestedCallThatItsDrainDeniesARetryMakesNoDeadLetter) {
  pool workers(fixed(2));
  pool other(fixed(1));
  restarter calls(other, {.backoff = 1h, .max_backoff = 1h});
  gate begun;
  const std::jthread user([&] {
    begun.meet(2);
    other.shutdown();
  });
  const auto call = [&](const std::stop_token&) {
    begun.meet(2);
    boom();
  };
  const auto handler = [&](int event) {
    workers.for_each(std::vector<int>(1), [&](int) { calls.submit(call).get(); });
    return event;
  };
  const auto no_letter = [](int&&, const std::exception_ptr&) { ADD_FAILURE(); };
  EXPECT_THROW(numbers(1).map(workers, handler, {.dead_letter = no_letter}).run(), pool_closed);
}

}  // namespace
}  // namespace flyball::test

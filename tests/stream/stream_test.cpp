#include <map>
#include <mutex>
#include <random>
#include <ranges>
#include <set>

#include <flyball/restart.hpp>

#include "stream/streams.hpp"

namespace flyball::test {
namespace {

TEST(Stream, RetriesABadItemAndThenGivesItToTheDeadLetters) {
  pool workers;
  std::vector<int> dead;
  const auto reject_three = [](int event) {
    if (event == 3) this_task::bad_item();
  };
  const auto bury = [&](int event, const std::exception_ptr& error) {
    EXPECT_NE(error_of<task_failed>([&] { std::rethrow_exception(error); }), "");
    dead.push_back(event);
  };
  const run_summary summary =
      numbers(5).map(workers, reject_three, {.retry = generous(2), .dead_letter = bury}).run();
  EXPECT_EQ(dead, std::vector{3});
  EXPECT_EQ(summary.failed, 1);
  EXPECT_EQ(workers.stats().failed, 2);
}

TEST(Stream, GivesEachResultToTheSinkOnTheCallingThread) {
  pool workers;
  std::vector<int> got;
  const auto caller = std::this_thread::get_id();
  const run_summary summary = numbers(20'000).map(workers, same).run([&](int event) {
    EXPECT_EQ(std::this_thread::get_id(), caller);
    got.push_back(event);
  });
  std::ranges::sort(got);
  EXPECT_EQ(got, up_to(20'000));
  EXPECT_EQ(summary.checkpoint, 20'000);
  EXPECT_TRUE(summary.complete);
  EXPECT_EQ(workers.stats().succeeded, 20'000);
  EXPECT_TRUE(numbers(0).map(workers, same).run().complete);
}

TEST(Stream, TakesMoveOnlyLargeAndSinglePassEvents) {
  pool workers;
  std::vector<std::unique_ptr<int>> owned;
  owned.push_back(std::make_unique<int>(7));
  std::vector<int> got;
  from(std::move(owned))
      .map(workers, [](std::unique_ptr<int>& one) { return std::array<int, 100>{*one}; })
      .map(workers,
           [](const auto& big, const std::stop_token&) { return std::make_unique<int>(big[0]); })
      .run([&](std::unique_ptr<int> one) { got.push_back(*one); });
  std::istringstream text("8 9");
  from(std::views::istream<int>(text)).map(workers, same).run(first_of(got), {.ordered = true});
  EXPECT_EQ(got, (std::vector{7, 8, 9}));

  std::vector<std::string> lent{"kept"};
  from(lent).map(workers, [](std::string& word) { word.clear(); }).run();
  EXPECT_EQ(lent[0], "kept");
}

TEST(Stream, TheWindowBoundsWhatOvertakesASlowEvent) {
  pool workers(fixed(4));
  ledger_source events(1000);
  std::atomic<int> handled{0};
  std::vector<int> got;
  from(events)
      .map(workers,
           [&](int event) {
             if (event == 0) {
               await([&] { return handled >= 40; });
               std::this_thread::sleep_for(30ms);
               EXPECT_LE(events.given, 50);
             }
             ++handled;
             return event;
           })
      .run(first_of(got), {.ordered = true, .window = 50});
  EXPECT_EQ(got, up_to(1000));
}

TEST(Stream, FetchesLittleAheadOfSlowWorkAndAStageHoldsBackThoseBeforeIt) {
  pool quick(fixed(2));
  pool slow(fixed(2));
  ledger_source events(200);
  int done = 0;
  from(events)
      .map(quick, same)
      .map(slow, [](int) { std::this_thread::sleep_for(2ms); })
      .run([&](std::monostate) { EXPECT_LT(events.given - ++done, 100); });
  EXPECT_EQ(done, 200);
}

TEST(Stream, AHotKeyHoldsOneThreadOnly) {
  pool workers(fixed(2));
  std::atomic<int> others{0};
  numbers(200)
      .map(workers,
           [&](int event) {
             if (event == 0) await([&] { return others == 100; });
             if (event >= 100) ++others;
           },
           {.key =
                [](int event) { return event < 100 ? std::string("hot") : std::to_string(event); }})
      .run();
  EXPECT_EQ(others, 100);
}

TEST(Stream, AHotKeyIsNotTakenForASaturatedResource) {
  std::atomic<int> verdicts{0};
  pool workers({.min_threads = 4, .on_decision = [&](const decision& made) {
                  verdicts += made.compared_to > 0 ? 1 : 0;
                }});
  numbers(400)
      .map(workers, [](int) { std::this_thread::sleep_for(1ms); }, {.key = [](int) { return 1; }})
      .run();
  EXPECT_EQ(verdicts, 0);
  // A worker that loses its processor as it hands a job back counts as a second running task, and
  // the climb allows twice that, plus three.
  EXPECT_LE(workers.stats().limit, 7);
}

TEST(Stream, KeepsUpWithALimitThatGrowsWhileNothingEnds) {
  pool workers({.tuning = {.patience = 20ms}});
  gate all;
  EXPECT_TRUE(numbers(40).map(workers, [&](int) { all.meet(40); }).run().complete);
}

TEST(Stream, BatchesFillBySizeAndStartByTime) {
  pool workers(fixed(1));
  std::vector<std::size_t> sizes;
  std::vector<int> got;
  numbers(25)
      .map_batches(workers, {.max_size = 10, .max_wait = 1h},
                   [&](std::span<int> batch) {
                     sizes.push_back(batch.size());
                     return std::vector(batch.begin(), batch.end());
                   })
      .run(first_of(got));
  EXPECT_EQ(sizes, (std::vector<std::size_t>{10, 10, 5}));
  EXPECT_EQ(got, up_to(25));

  channel<int> trickle;
  trickle.push(1);
  EXPECT_EQ(from(trickle)
                .map_batches(workers, {.max_wait = 5ms}, [&](std::span<int>) { trickle.close(); })
                .run()
                .succeeded,
            1);
  EXPECT_TRUE(contains(error_of([&] {
                         numbers(3)
                             .map_batches(workers, {.max_wait = 1h},
                                          [](std::span<int>) { return std::vector{1}; })
                             .run();
                       }),
                       "1 results for 3 events"));
}

TEST(Stream, R3AWaitingRetryHoldsNoThread) {
  pool workers(fixed(1));
  std::stop_source cancel;
  int done = 0;
  const run_summary summary =
      numbers(100)
          .map(workers,
               [](int event) {
                 if (event % 10 == 0) this_task::overloaded();
               },
               {.retry = {.max_attempts = 2, .backoff = 1h, .max_backoff = 1h}})
          .run(
              [&](std::monostate) {
                if (++done == 90) cancel.request_stop();
              },
              {.cancel = cancel.get_token()});
  EXPECT_EQ(summary.succeeded, 90);
  EXPECT_EQ(summary.unfinished, 10);
  EXPECT_EQ(summary.checkpoint, 0);
}

TEST(Stream, RetriesStopAtTheCapTheBudgetOrAFinalError) {
  pool workers(fixed(2));
  const auto fail_all = [&](retry_options retry) {
    int letters = 0;
    const run_summary summary =
        numbers(100)
            .map(workers, [](int) { boom(); },
                 {.retry = std::move(retry),
                  .dead_letter =
                      [&](int, const std::exception_ptr& error) {
                        EXPECT_EQ(error_of([&] { std::rethrow_exception(error); }), "boom");
                        ++letters;
                      }})
            .run();
    EXPECT_EQ(letters, 100);
    EXPECT_EQ(summary.failed, 100);
    return summary;
  };
  EXPECT_EQ(fail_all(generous(3)).retries, 200);
  const run_summary bounded =
      fail_all({.max_attempts = 9, .backoff = 0s, .budget = std::make_shared<retry_budget>()});
  EXPECT_LE(bounded.retries, 10 + 10);
  EXPECT_GT(bounded.retries_refused, 0);
  EXPECT_EQ(fail_all({.max_attempts = 9, .only_if = [](const auto&) { return false; }}).retries, 0);
}

TEST(Stream, RestartsAStalledAttemptAndCountsOneSuccess) {
  pool workers(fixed(2));
  std::array<std::atomic<int>, 40> calls{};
  std::vector<int> got;
  const run_summary summary = numbers(40)
                                  .map(workers,
                                       [&](int event, const std::stop_token& stop) {
                                         if (++calls.at(event) > 1 || event % 10 != 0) return event;
                                         await_stop(stop);
                                         return -1;
                                       },
                                       {.restart = std::make_shared<restart_learner>(
                                            workers, restart_learner_options{.initial = 5ms})})
                                  .run(first_of(got), {.ordered = true});
  EXPECT_EQ(got, up_to(40));
  EXPECT_GE(summary.restarts, 4);
  EXPECT_EQ(workers.stats().succeeded, 40);
  EXPECT_EQ(workers.stats().failed, 0);
}

TEST(Stream, SlowAttemptsRunOnWhenTheBudgetIsEmpty) {
  pool workers(fixed(4));
  const run_summary summary =
      numbers(8)
          .map(workers, [](int) { std::this_thread::sleep_for(20ms); },
               {.retry = {.budget = std::make_shared<retry_budget>(
                              retry_budget_options{.share = 0, .reserve = 1})},
                .restart = std::make_shared<restart_learner>(
                    workers, restart_learner_options{.initial = 1ms})})
          .run();
  EXPECT_EQ(summary.succeeded, 8);
  EXPECT_LE(summary.restarts, 1);
}

TEST(Stream, AFailureWithNowhereToGoEndsTheRunAtItsPosition) {
  pool workers(fixed(3));
  ledger_source events(1'000'000);
  std::vector<int> got;
  std::uint64_t checkpoint = 0;
  EXPECT_EQ(error_of([&] {
              from(events)
                  .map(workers,
                       [](int event) {
                         if (event == 500) boom();
                         return event;
                       })
                  .run(first_of(got), {.ordered = true, .on_checkpoint = [&](std::uint64_t at) {
                                         checkpoint = at;
                                       }});
            }),
            "boom");
  EXPECT_EQ(got, up_to(500));
  EXPECT_EQ(checkpoint, 500);
  EXPECT_EQ(events.fates.at(500), event_fate::unfinished);
  EXPECT_EQ(events.fates.size(), events.given);
  EXPECT_EQ(events.finishes, 1);
}

TEST(Stream, ErrorsOfTheSinkAndTheSourceComeOutOfRun) {
  pool workers;
  int calls = 0;
  EXPECT_EQ(error_of([&] {
              numbers(1000).map(workers, same).run([&](int) {
                ++calls;
                boom();
              });
            }),
            "boom");
  EXPECT_EQ(calls, 1);

  std::vector<int> got;
  const auto breaks = std::views::iota(0) | std::views::transform([](int n) {
                        if (n == 30) boom();
                        return n;
                      });
  EXPECT_EQ(
      error_of([&] { from(breaks).map(workers, same).run(first_of(got), {.ordered = true}); }),
      "boom");
  EXPECT_EQ(got, up_to(30));
}

TEST(Stream, CancellingReachesRunningHandlersAndAnIdleSource) {
  pool workers(fixed(2));
  channel<int> events;
  events.push(1);
  std::stop_source cancel;
  const run_summary summary = from(events)
                                  .map(workers,
                                       [&](int) {
                                         cancel.request_stop();
                                         await_stop(this_task::stop_token());
                                       })
                                  .run({.cancel = cancel.get_token()});
  EXPECT_EQ(summary.unfinished, 1);
  EXPECT_FALSE(summary.complete);
  EXPECT_FALSE(events.push(2));
}

TEST(Stream, ShuttingThePoolDownEndsTheRun) {
  for (const shutdown_mode mode : {shutdown_mode::drain, shutdown_mode::cancel}) {
    pool workers(fixed(2));
    EXPECT_THROW(from(std::views::iota(0))
                     .map(workers,
                          [&](int event) {
                            if (event == 99) workers.shutdown(mode);
                          })
                     .run(),
                 pool_closed);
  }
}

TEST(Stream, RunsInsideATaskOrSaysWhyNot) {
  const auto inside = [](pool& workers) {
    return workers.submit([&] { return numbers(10).map(workers, same).run().succeeded; }).get();
  };
  pool roomy;
  EXPECT_EQ(inside(roomy), 10);
  pool single(fixed(1));
  EXPECT_THROW(inside(single), std::logic_error);
}

TEST(Stream, NamesABadOption) {
  pool workers;
  EXPECT_TRUE(contains(error_of([&] { numbers(1).run({.window = 0}); }), "window"));
  EXPECT_TRUE(contains(
      error_of([&] { numbers(1).map(workers, same, {.retry = {.max_attempts = 0}}).run(); }),
      "max_attempts"));
  EXPECT_TRUE(
      contains(error_of([&] {
                 numbers(1).map_batches(workers, {.max_size = 0}, [](std::span<int>) {}).run();
               }),
               "max_size"));
}

using Checkpoint = scratch;

TEST_F(Checkpoint, AfterAGracefulStopNothingIsRepeatedOrLost) {
  pool workers(fixed(4));
  std::vector<int> got;
  int runs = 0;
  for (bool complete = false; !complete; ++runs) {
    std::stop_source stop;
    complete = numbers(1000)
                   .map(workers, same)
                   .run(
                       [&](int event) {
                         got.push_back(event);
                         if (event % 300 == 0) stop.request_stop();
                       },
                       {.window = 64, .stop = stop.get_token(), .checkpoint_file = folder() / "at"})
                   .complete;
  }
  EXPECT_GT(runs, 2);
  std::ranges::sort(got);
  EXPECT_EQ(got, up_to(1000));
}

TEST_F(Checkpoint, IsSavedDuringARunAndOnlyAfterTheCallback) {
  pool workers(fixed(2));
  const std::filesystem::path file = folder() / "at";
  const auto saved = [&] {
    std::ifstream text(file);
    return std::string(std::istreambuf_iterator(text), {});
  };
  numbers(100)
      .map(workers,
           [&](int event) {
             if (event == 60) await([&] { return saved().ends_with(" 60\n"); });
           })
      .run({.checkpoint_file = file,
            .on_checkpoint =
                [&](std::uint64_t at) {
                  EXPECT_FALSE(contains(saved(), "n " + std::to_string(at) + "\n"));
                },
            .checkpoint_interval = 1ms});
  EXPECT_TRUE(contains(saved(), "position 100"));
}

TEST_F(Checkpoint, OpensVersion1AndRefusesWhatItCannotUse) {
  std::filesystem::copy(FLYBALL_FIXTURES "/checkpoint-v1.txt", folder() / "v1");
  EXPECT_TRUE(contains(error_of([&] { numbers(3).run({.checkpoint_file = folder() / "v1"}); }),
                       "has only 3"));
  std::vector<int> got;
  numbers(9).run(first_of(got), {.checkpoint_file = folder() / "v1"});
  EXPECT_EQ(got, (std::vector{7, 8}));
  const auto refusal = [&](const std::filesystem::path& file) {
    return error_of([&] { numbers(9).run([](int) { FAIL(); }, {.checkpoint_file = file}); });
  };
  EXPECT_TRUE(contains(refusal(write("new", "flyball-checkpoint 2\n")), "version 2"));
  EXPECT_TRUE(contains(refusal(write("other", "my notes")), "not a checkpoint"));
  EXPECT_TRUE(contains(refusal(folder() / "no/such"), "no/such"));
}

// Checks, from inside a handler, that each key's events come one at a time and in order.
class key_witness {
 public:
  explicit key_witness(int keys) : keys_(keys) {}
  [[nodiscard]] event_key<int> key() const {
    return keys_ == 0 ? event_key<int>() : [keys = keys_](int event) { return event % keys; };
  }
  void visit(std::span<const int> events) {
    if (keys_ == 0) return;
    std::unique_lock guard(mutex_);
    for (const int event : events) {
      EXPECT_TRUE(inside_.insert(event % keys_).second);
      EXPECT_LE(std::exchange(latest_[event % keys_], event), event);
    }
    guard.unlock();
    std::this_thread::yield();
    guard.lock();
    for (const int event : events) inside_.erase(event % keys_);
  }

 private:
  int keys_;
  std::mutex mutex_;
  std::set<int> inside_;
  std::map<int, int> latest_;
};

// Two stages with random keys, batches, failures, window and ending.
class random_run {
 public:
  explicit random_run(unsigned seed) : seed_(seed), dice_(seed) {}

  void play() {
    pool first(fixed(1 + pick(4)));
    pool second(fixed(1 + pick(4)));
    key_witness early(pick(3) * 4);
    key_witness late(pick(3) * 3);
    stage_options<int> one{.key = early.key(), .retry = generous(1 + pick(3))};
    stage_options<int> two{.key = late.key(), .retry = generous(1 + pick(3))};
    if (!keeps_)
      one.dead_letter = two.dead_letter = [this](int event, const auto&) { arrive(event, dead_); };
    summary_ =
        from(events_)
            .map(
                first,
                [&](int event) {
                  early.visit({&event, 1});
                  attempt(event);
                  return event;
                },
                one)
            .map_batches(
                second, {.max_size = 1U + pick(8), .max_wait = 200us},
                [&](std::span<int> batch) {
                  late.visit(batch);
                  attempt(batch[0]);
                  return std::vector(batch.begin(), batch.end());
                },
                two)
            .run([this](int event) { arrive(event, good_); }, {.ordered = ordered_,
                                                               .window = 1 + pick(80),
                                                               .stop = stop_.get_token(),
                                                               .cancel = cancel_.get_token()});
  }

  void check() const {
    std::map<event_fate, std::uint64_t> counts;
    int lowest_open = events_.given;
    for (const auto& [position, fate] : events_.fates) {
      ++counts[fate];
      EXPECT_EQ(fate == event_fate::done, good_.count(position) + dead_.count(position));
      if (fate == event_fate::unfinished) lowest_open = std::min(lowest_open, position);
    }
    EXPECT_EQ(summary_.fetched, events_.given);
    EXPECT_EQ(summary_.fetched, summary_.succeeded + summary_.failed + summary_.unfinished);
    EXPECT_EQ(summary_.succeeded, good_.size());
    EXPECT_EQ(summary_.failed, dead_.size() + counts[event_fate::failed]);
    EXPECT_EQ(summary_.unfinished, counts[event_fate::unfinished]);
    EXPECT_EQ(summary_.checkpoint, lowest_open);
    EXPECT_TRUE(summary_.unfinished == 0 || cancel_.stop_requested());
    EXPECT_TRUE(summary_.complete || cancel_.stop_requested() || stop_.stop_requested());
    EXPECT_TRUE(!ordered_ || std::ranges::is_sorted(arrivals_));
    EXPECT_TRUE(!ordered_ || arrivals_.empty() || arrivals_.back() < lowest_open);
  }

 private:
  int pick(int below) { return static_cast<int>(dice_() % below); }
  void attempt(int event) {
    if (event == end_at_) (seed_ % 2 == 0 ? stop_ : cancel_).request_stop();
    if (std::minstd_rand((seed_ + 1) * 7919 + ++attempts_)() % 100 < failing_) boom();
  }
  void arrive(int event, std::set<int>& place) {
    EXPECT_TRUE(place.insert(event).second);
    arrivals_.push_back(event);
  }

  unsigned seed_;
  std::mt19937 dice_;
  bool keeps_ = pick(3) == 0;
  bool ordered_ = pick(2) == 0;
  unsigned failing_ = pick(4) * 10;
  int end_at_ = pick(400);
  ledger_source events_{200, keeps_};
  std::atomic<unsigned> attempts_{0};
  std::stop_source stop_;
  std::stop_source cancel_;
  std::set<int> good_;
  std::set<int> dead_;
  std::vector<int> arrivals_;
  run_summary summary_;
};

TEST(Stream, OrderKeysAndAccountsHoldUnderRandomFailuresAndStops) {
  for (unsigned seed = 0; seed < 150 && !HasFailure(); ++seed) {
    SCOPED_TRACE(seed);
    random_run one(seed);
    one.play();
    one.check();
  }
}

}  // namespace
}  // namespace flyball::test

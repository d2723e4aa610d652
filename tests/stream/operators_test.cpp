// Filters, flat maps, failures within a batch, the window in bytes, and keys that keep failing.
#include <mutex>
#include <random>
#include <set>

#include <flyball/detail/event_guide.hpp>

#include "stream/streams.hpp"
#include "stream/window.hpp"

namespace flyball::test {
namespace {

// Event n has n % 4 parts: 10 n, 10 n + 1 and so on.
constexpr auto parts_of = [](int n) { return std::views::iota(10 * n, 10 * n + n % 4); };

TEST(Operators, KeepOrderKeysAndReceiptsUnderRandomDelaysAndFailures) {
  for (unsigned seed = 1; seed <= 8; ++seed) {
    pool workers(fixed(4));
    ledger_source origin(400, true);
    const auto dawdle = [seed](int n) {
      if (std::minstd_rand(seed * 7919 + n)() % 16 == 0) std::this_thread::sleep_for(300us);
    };
    const auto keeps = [&](int n) { return dawdle(n), n % 5 != 0; };
    const auto spread = [&](int n) { return dawdle(n + 1), parts_of(n); };
    std::array<std::atomic<int>, 3> last{};
    const auto check = [&](int part) {
      dawdle(part);
      EXPECT_LT(last[part % 3].exchange(part), part);
      if (part % 70 == 1) boom();
      return part;
    };
    std::vector<int> got;
    const run_summary summary =
        from(origin)
            .filter(workers, keeps)
            .flat_map(workers, spread)
            .map(workers, check, {.key = [](int part) { return part % 3; }})
            .flat_map(workers, [](int part) { return std::vector{part, -part}; })
            .filter(workers, [](int part) { return part > 0; })
            .run(first_of(got), {.ordered = seed % 2 == 0, .window = 1 + seed * seed});
    std::vector<int> expected;
    run_summary counts;
    for (int n = 0; n < 400; ++n) {
      const bool is_empty = n % 5 == 0 || n % 4 == 0;
      const bool fails = !is_empty && n % 7 == 0 && n % 4 > 1;
      for (const int part : parts_of(is_empty ? 0 : n)) {
        if (part % 70 != 1) expected.push_back(part);
      }
      counts.filtered += is_empty ? 1 : 0;
      counts.failed += fails ? 1 : 0;
      EXPECT_EQ(origin.fates.at(n), fails ? event_fate::failed : event_fate::done) << n;
    }
    if (seed % 2 != 0) std::ranges::sort(got);
    EXPECT_EQ(got, expected);
    EXPECT_EQ(std::tuple(summary.filtered, summary.failed, summary.succeeded, summary.checkpoint),
              std::tuple(counts.filtered, counts.failed, 400 - counts.failed, 400));
  }
}

TEST(Operators, TheCheckpointStaysBeforeAnEventWithAPartThatIsNotDone) {
  pool workers(fixed(4));
  ledger_source origin(100);
  std::uint64_t checkpoint = 0;
  std::vector<int> got;
  const auto run = [&] {
    from(origin)
        .flat_map(workers, parts_of)
        .map(workers, [](int part) { return part == 72 ? (boom(), 0) : part; })
        .map(workers, same)
        .run(first_of(got), {.ordered = true, .on_checkpoint = [&](auto at) { checkpoint = at; }});
  };
  EXPECT_EQ(error_of(run), "boom");
  EXPECT_EQ(checkpoint, 7);
  EXPECT_EQ(got.back(), 71);
  EXPECT_EQ(origin.fates.at(7), event_fate::unfinished);
  EXPECT_EQ(origin.fates.size(), origin.given);
}

TEST(Operators, MoveWhatTheyOwnAndCopyWhatTheyAreLent) {
  pool workers(fixed(2));
  const std::vector<std::string> lent{"a", "b"};
  const auto boxes = [](const std::string& text) {
    std::vector<std::unique_ptr<std::string>> made;
    made.push_back(std::make_unique<std::string>(text));
    return made;
  };
  std::string got;
  numbers(2)
      .flat_map(workers, [&](int) -> const auto& { return lent; })
      .flat_map(workers, boxes)
      .filter(workers, [](const auto& text) { return *text != "a"; })
      .run([&](std::unique_ptr<std::string> text) { got += *text; });
  EXPECT_EQ(got, "bb");
}

TEST(Batches, SingleEventsFailAndAreRetriedWithoutTheirNeighbours) {
  pool workers(fixed(2));
  std::array<std::atomic<int>, 100> tries{};
  const auto insert = [&](std::span<int> rows, batch_failures& failures) {
    for (std::size_t i = 0; i < rows.size(); ++i) {
      const int made = ++tries[rows[i]];
      if (rows[i] % 10 == 0 || (rows[i] % 10 == 5 && made == 1))
        failures.add(i, std::make_exception_ptr(std::runtime_error(std::to_string(rows[i]))));
    }
    EXPECT_THROW(failures.add(rows.size()), std::out_of_range);
    return std::vector(rows.begin(), rows.end());
  };
  stage_options<int> rules{.key = [](int n) { return n % 30; }, .retry = generous(3)};
  rules.retry.only_if = [](const std::exception_ptr& error) {
    return error_of([&] { std::rethrow_exception(error); }) != "20";
  };
  rules.dead_letter = [](int n, const std::exception_ptr& error) {
    EXPECT_EQ(error_of([&] { std::rethrow_exception(error); }), std::to_string(n));
  };
  std::vector<int> got;
  const run_summary summary = numbers(100)
                                  .map_batches(workers, {.max_size = 25}, insert, rules)
                                  .run(first_of(got), {.ordered = true});
  EXPECT_EQ(summary.failed, 10);
  EXPECT_EQ(got.size(), 90);
  for (const int n : got) EXPECT_EQ(tries[n], n % 10 == 5 ? 2 : 1) << n;
  EXPECT_EQ(std::pair(tries[10].load(), tries[20].load()), std::pair(3, 1));
}

TEST(Batches, OneThatThrowsIsSplitUntilTheBadEventsAreAlone) {
  for (const std::set<int>& bad : {std::set{0}, std::set{17, 18, 99}}) {
    pool workers(fixed(3));
    std::atomic<std::size_t> calls{0};
    const auto insert = [&](std::span<int> rows) {
      ++calls;
      if (std::ranges::any_of(rows, [&](int n) { return bad.contains(n); })) boom();
    };
    std::set<int> dead;
    const run_summary summary =
        numbers(100)
            .map_batches(workers, {.max_wait = 1h, .split_on_failure = true}, insert,
                         {.retry = generous(2),
                          .dead_letter = [&](int n, const std::exception_ptr&) { dead.insert(n); },
                          .destination = [](int) { return "table"; }})
            .run();
    EXPECT_EQ(dead, bad);
    EXPECT_EQ(summary.succeeded, 100 - bad.size());
    EXPECT_LE(calls, 2 + bad.size() * (2 * 7 + 1));
  }
}

TEST(Batches, OneThatMeetsAnOverloadIsNotSplit) {
  pool workers(fixed(1));
  ledger_source origin(8, true);
  int calls = 0;
  const auto refuse = [&](std::span<int>) { ++calls, this_task::overloaded(); };
  const batch_options whole{.max_size = 8, .max_wait = 1h, .split_on_failure = true};
  EXPECT_EQ(from(origin).map_batches(workers, whole, refuse).run().failed, 8);
  EXPECT_EQ(calls, 1);
}

TEST(Batches, AHalfThatMeetsAnOverloadIsRetried) {
  pool workers(fixed(1));
  ledger_source origin(8, true);
  bool refused = false;
  const auto insert = [&](std::span<int> rows) {
    if (rows[0] == 0) boom();
    if (!std::exchange(refused, true)) this_task::overloaded();
  };
  const batch_options whole{.max_size = 8, .max_wait = 1h, .split_on_failure = true};
  EXPECT_EQ(from(origin).map_batches(workers, whole, insert, {.retry = generous(2)}).run().failed,
            1);
}

// Odd events are under one lease, and even ones under another.
class leasing_source : public ledger_source {
 public:
  using ledger_source::ledger_source;
  bool fetch(std::vector<int>& into, std::size_t most, std::stop_token stop) override {
    const bool more = ledger_source::fetch(into, most, stop);
    guide_.fetched.clear();
    for (const int n : into) guide_.fetched.push_back({.held_under = &leases.at(n % 2)});
    return more;
  }
  [[nodiscard]] const detail::event_guide* guide_to_events() const override { return &guide_; }

  std::array<detail::lease, 2> leases;

 private:
  detail::event_guide guide_;
};

TEST(Batches, ALeaseThatEndsStopsThemAndTakesOnlyItsOwnEventsOut) {
  pool workers(fixed(1));
  leasing_source origin(16);
  bool has_ended = false;
  const auto handle = [&](std::span<int> rows, const std::stop_token& stop) {
    if (std::exchange(has_ended, true)) {
      for (const int n : rows) EXPECT_EQ(n % 2, 0);
    } else {
      origin.leases[1].ending.request_stop();
      origin.leases[1].ended.request_stop();
      await_stop(stop);
    }
  };
  const run_summary summary =
      from(origin).map_batches(workers, {.max_size = 4, .max_wait = 1h}, handle).run();
  EXPECT_EQ(summary.unfinished, 8);
  for (const auto& [n, fate] : origin.fates)
    EXPECT_EQ(fate, n % 2 == 0 ? event_fate::done : event_fate::unfinished);
}

TEST(WindowInBytes, ALargeResultIsForgottenIfFewEventsGetThatFar) {
  detail::window bounds({.window_bytes = 1000}, 2, false);
  bounds.weigh(1, 0, 4000);
  bounds.release(4000);
  EXPECT_EQ(bounds.room({.events = 1}), 0);
  for (int i = 0; i < 100; ++i) bounds.skip_from(1);
  EXPECT_GT(bounds.room({.events = 1}), 50);
}

struct heavy_event {
  int number;
  [[nodiscard]] std::size_t bytes() const { return number == 150 ? 1'000'000 : 1000; }
};

TEST(WindowInBytes, BoundsWhatWaitsBehindASlowEventAndLetsALargerOneThrough) {
  pool workers(fixed(4));
  ledger_source origin(300);
  const auto grow = [&](int n) {
    if (n == 50) {
      await([&] { return origin.given >= 65; });
      std::this_thread::sleep_for(30ms);
      EXPECT_LE(origin.given, 50 + 20 + 64);
    }
    return heavy_event{n};
  };
  const auto keep = [](heavy_event one) { return std::make_unique<int>(one.number); };
  EXPECT_TRUE(from(origin)
                  .map(workers, grow)
                  .map(workers, keep)
                  .run({.ordered = true, .window_bytes = 20'000})
                  .complete);
}

TEST(WindowInBytes, CountsTheSourcesStringsAndRefusesWhatItCannotMeasure) {
  pool workers(fixed(4));
  std::atomic<int> made{0};
  const auto text = [&](int) { return ++made, std::string(1000, 'x'); };
  std::atomic<int> done{0};
  from(std::views::iota(0, 500) | std::views::transform(text))
      .map(workers, [&](const std::string&) { EXPECT_LE(made - done, 10); })
      .run([&](std::monostate) { ++done; }, {.window_bytes = 10'500});
  EXPECT_TRUE(contains(
      error_of([] { from(std::vector<std::set<int>>()).run({.window_bytes = 9}); }), "bytes()"));
  EXPECT_TRUE(contains(error_of([] { numbers(1).run({.window_bytes = 0}); }), "window_bytes"));
}

TEST(FailingKey, ItsBacklogDoesNotCountAgainstTheDefaultWindow) {
  pool workers(fixed(2));
  std::atomic<int> healthy{0};
  const auto handle = [&](int n) {
    if (n % 2 == 1) {
      ++healthy;
    } else if (healthy < 10'000) {
      this_task::bad_item();
    }
  };
  retry_options for_ever = generous(1'000'000, 1ms);
  for_ever.max_backoff = 1ms;
  const auto key = [](int n) { return n % 2 == 0 ? 0 : n; };
  EXPECT_EQ(numbers(20'000).map(workers, handle, {.key = key, .retry = for_ever}).run().succeeded,
            20'000);
}

TEST(FailingKey, LosesItsRetriesWhileItCrowdsOutKeysThatSucceed) {
  for (const bool outage : {false, true}) {
    pool workers(fixed(2));
    ledger_source origin(outage ? 200 : 4000, true);
    const auto handle = [&](int n) {
      if (outage || n % 10 == 0) boom();
    };
    const auto key = [&](int n) { return n % (outage ? 2 : 10); };
    const retry_options rules = generous(3, outage ? 100us : 20ms);
    const run_summary summary =
        from(origin).map(workers, handle, {.key = key, .retry = rules}).run({.window = 20});
    EXPECT_EQ(summary.failed, outage ? 200 : 400);
    EXPECT_EQ(summary.retries_refused > 0, !outage);
    EXPECT_EQ(summary.retries < 400, !outage);
  }
}

}  // namespace
}  // namespace flyball::test

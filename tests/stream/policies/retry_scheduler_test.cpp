// A stage's retries in virtual time.
#include "stream/retry_scheduler.hpp"

#include <deque>

#include "helpers.hpp"

namespace flyball::test {
namespace {

using detail::clock;
using blame = detail::overshoot_log::blame;

// Starts up to one new event each millisecond. Failures end at once, and successes after `latency`.
class retry_rig {
 public:
  using service = std::function<bool(std::uint64_t event, seconds time)>;

  explicit retry_rig(retry_options rules, blame verdict = blame::no)
      : rules_(std::move(rules)),
        retries_(
            rules_, rules_.budget ? *rules_.budget : own_budget_,
            [verdict](const detail::event&) { return verdict; }, refused, 1) {}

  void run(std::uint64_t count, const service& answers) {
    for (; succeeded + lost < count; took += 1ms) {
      const clock::time_point now(std::chrono::round<clock::duration>(took));
      const auto attempt = [&](detail::event& job) {
        ++job.attempts;
        ++attempts;
        const bool succeeds = answers(job.position, took);
        const clock::time_point end = succeeds ? now + latency(job.position) : now;
        if (job.retry) job.retry->latest = {.began = now, .ended = end};
        job.ended = failure;
        if (succeeds) {
          running_.emplace(end, &job);
        } else {
          retries_.failed(job, now);
        }
      };
      for (; !running_.empty() && running_.begin()->first <= now; ++succeeded)
        retries_.succeeded(*running_.extract(running_.begin()).mapped());
      const bool has_room = events.size() < std::min(count, succeeded + lost + window);
      if (retries_.allow_fetch(has_room ? 1 : 0, now) > 0) {
        (rules_.budget ? *rules_.budget : own_budget_).earn();
        events.emplace_back().position = events.size();
        retries_.enrol(events.back());
        attempt(events.back());
      }
      retries_.advance(now, running_.empty());
      while (detail::event* job = retries_.next_retry()) attempt(*job);
      while (retries_.next_lost() != nullptr) ++lost;
    }
  }

  detail::attempt_end failure = detail::attempt_end::failed;
  std::function<clock::duration(std::uint64_t)> latency = [](std::uint64_t) { return 1ms; };
  std::uint64_t window = 8192;
  std::deque<detail::event> events;
  std::uint64_t attempts = 0;
  std::uint64_t succeeded = 0;
  std::uint64_t lost = 0;
  std::uint64_t refused = 0;
  seconds took{0};

 private:
  retry_options rules_;
  retry_budget own_budget_{{.share = 0.1, .reserve = 100, .per_second = 10}};
  detail::retry_scheduler retries_;
  std::multimap<clock::time_point, detail::event*> running_;
};

TEST(RetryScheduler, AnOutageLosesNothingAndPausesTheFetching) {
  for (const seconds start : {0s, 2s, 9s}) {
    for (const seconds length : {0.3s, 2.0s, 12.0s}) {
      retry_rig rig({.max_attempts = 10});
      std::size_t fetched_by_its_end = 0;
      rig.run(10'000, [&](std::uint64_t, seconds time) {
        if (time < start + length) fetched_by_its_end = rig.events.size();
        return time < start || time >= start + length;
      });
      EXPECT_EQ(rig.lost, 0);
      EXPECT_LT(fetched_by_its_end, start / 1ms + (length < 10s ? 400 : 3000));
      EXPECT_LT(rig.took, 10s + 2 * length + 2s);
    }
  }
}

TEST(RetryScheduler, NeitherStragglersNorCacheHitsHideAnOutage) {
  for (const bool flaps : {false, true}) {
    SCOPED_TRACE(flaps);
    retry_rig rig({.max_attempts = 10});
    const auto is_cached = [](std::uint64_t event) { return event % 3 == 0; };
    rig.latency = [&](std::uint64_t event) {
      return is_cached(event) ? 1us : 1ms * (50 + event % 400);
    };
    rig.run(10'000, [&](std::uint64_t event, seconds time) {
      const bool down = flaps ? static_cast<int>(time / 700ms) % 2 == 1 : time > 2s && time < 4s;
      return is_cached(event) || !down;
    });
    EXPECT_EQ(rig.refused, 0);
  }
}

TEST(RetryScheduler, AWindowFullOfWaitersDoesNotStarveABudgetThatOnlyNewEventsFill) {
  retry_rig rig({.max_attempts = 20, .budget = std::make_shared<retry_budget>()});
  rig.window = 30;
  rig.run(3000, [](std::uint64_t, seconds time) { return time < 1s || time > 3s; });
  EXPECT_EQ(rig.lost, 0);
  EXPECT_LT(rig.took, 10s);
}

TEST(RetryScheduler, HopelessEventsDoNotSlowTheOthersToTheBudgetsPace) {
  for (const unsigned percent : {20, 50, 90}) {
    for (const std::uint64_t clump : {1, 40}) {
      SCOPED_TRACE(std::to_string(percent) + " % in clumps of " + std::to_string(clump));
      retry_rig rig({.max_attempts = 5});
      rig.run(20'000, [&](std::uint64_t event, seconds) {
        return event > 19'900 || std::mt19937(event / clump)() % 100 >= percent;
      });
      // Hundreds of failures in a row pass for an outage at first.
      const seconds at_the_budgets_pace = 4 * static_cast<double>(rig.lost) * 100ms;
      EXPECT_LT(rig.took, clump == 1 ? 30s : at_the_budgets_pace / 20);
      EXPECT_LE(rig.attempts, 22'200 + 10 * rig.took.count());
    }
  }
}

TEST(RetryScheduler, BadItemsNeverWaitForTheBudget) {
  retry_rig rig({.max_attempts = 3});
  rig.failure = detail::attempt_end::bad_item;
  rig.run(2000, [](std::uint64_t, seconds) { return false; });
  EXPECT_LT(rig.took, 3s);
  EXPECT_GT(rig.refused, 1500);
}

TEST(RetryScheduler, TheUsersBudgetHoldsAndIsNotAwaitedForEver) {
  const auto outage_until = [](seconds end) {
    retry_rig rig({.max_attempts = 8, .budget = std::make_shared<retry_budget>()});
    rig.run(3000, [&](std::uint64_t, seconds time) { return time >= end; });
    EXPECT_LE(rig.attempts, 3310 + 10);  // and a few at a standstill
    return rig.lost;
  };
  EXPECT_EQ(outage_until(2s), 0);
  EXPECT_EQ(outage_until(1000h), 3000);
}

TEST(RetryScheduler, AnOvershootCostsNoAttemptWhereRetriesAreAllowed) {
  const auto attempts_made = [](std::size_t allowed, blame verdict, bool hints = false) {
    retry_rig rig({.max_attempts = allowed}, verdict);
    if (hints) rig.failure = detail::attempt_end::overloaded;
    rig.run(1, [](std::uint64_t, seconds) { return false; });
    return rig.attempts;
  };
  EXPECT_EQ(attempts_made(1, blame::yes), 1);
  EXPECT_EQ(attempts_made(2, blame::perhaps), 2);
  EXPECT_EQ(attempts_made(2, blame::yes), 3);
  EXPECT_EQ(attempts_made(2, blame::yes, true), 5);
}

TEST(OvershootLog, BlamesThePoolForASurgeAfterACleanRunThatItAnswers) {
  const auto at = [](auto time) { return clock::time_point(time); };
  const auto verdict = [&](std::uint64_t clean, bool answered) {
    detail::overshoot_log log;
    log.add(at(10ms), {.elapsed = 10ms, .failed = 1}, false);
    log.add(at(20ms), {.elapsed = 10ms, .succeeded = clean}, false);
    log.add(at(30ms), {.elapsed = 10ms, .failed = 4}, answered);
    log.add(at(2s), {.elapsed = 1970ms, .succeeded = 100}, false);
    EXPECT_EQ(log.judge(at(1s)), blame::no);
    return log.judge(at(25ms));
  };
  EXPECT_EQ(verdict(100, true), blame::yes);
  EXPECT_EQ(verdict(100, false), blame::no);
  EXPECT_EQ(verdict(3, true), blame::no);
}

}  // namespace
}  // namespace flyball::test

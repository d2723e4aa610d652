// Futures in coroutines, when_all and when_any.
#include <memory>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include <flyball/restart.hpp>

#include "scheduler/coroutine.hpp"
#include "scheduler/pools.hpp"
#include "scheduler/system_thread.hpp"
#include "scheduler/test_hooks.hpp"

namespace flyball::test {
namespace {

using detail::thread_role;

// What a coroutine has got from its co_await.
struct awaited_news {
  std::atomic<bool> arrived{false};
  int value = 0;
  std::string error;
  thread_role role = thread_role::foreign;

  void wait() const {
    await([this] { return arrived.load(); });
  }
};

detached await_into(future<int>* answer, awaited_news* news) {
  try {
    news->value = co_await *answer;
  } catch (const std::exception& error) {
    news->error = error.what();
  }
  news->role = detail::role_of_this_thread();
  news->arrived = true;
}

detached count_by_awaiting(pool* workers, int steps, int* count) {
  for (int i = 0; i < steps; ++i) *count += co_await workers->submit([] { return 1; });
}

TEST(AwaitedFuture, HoldsNoThreadAndContinuesAsATaskOfItsOwn) {
  pool workers(fixed(1));
  workers.pause();
  auto answer = workers.submit([] { return 42; });
  auto failure = workers.submit([]() -> int { boom(); });
  awaited_news good;
  awaited_news bad;
  await_into(&answer, &good);
  await_into(&failure, &bad);
  EXPECT_FALSE(good.arrived);
  workers.resume();
  workers.wait();
  EXPECT_EQ(good.value, 42);
  EXPECT_EQ(good.role, thread_role::worker);
  EXPECT_EQ(bad.error, "boom");
  EXPECT_FALSE(answer.valid());
  EXPECT_EQ(workers.stats().succeeded, 3);
  EXPECT_EQ(workers.stats().failed, 1);
}

TEST(AwaitedFuture, GoesOnAtOnceIfItIsReadyEmptyOrOlderThanItsPool) {
  future<int> answer = pool().submit([] { return 42; });
  awaited_news first;
  await_into(&answer, &first);
  EXPECT_EQ(first.value, 42);
  EXPECT_EQ(first.role, thread_role::foreign);
  awaited_news second;
  await_into(&answer, &second);
  EXPECT_TRUE(contains(second.error, "empty"));
}

TEST(AwaitedFuture, GivesEveryKindOfResult) {
  int place = 0;
  pool workers;
  [](pool* on, int* where) -> detached {
    co_await on->submit([] {});
    const auto box = co_await on->submit([] { return std::make_unique<int>(42); });
    *where = 1;
    int& same = co_await on->submit([where]() -> int& { return *where; });
    same += *box;
  }(&workers, &place);
  workers.shutdown();
  EXPECT_EQ(place, 43);
}

TEST(AwaitedFuture, HearsOfACancelWithoutAWorker) {
  pool workers(fixed(1));
  workers.pause();
  auto by_hand = workers.submit([] { return 1; });
  auto by_shutdown = workers.submit([] { return 2; });
  awaited_news first;
  awaited_news second;
  await_into(&by_hand, &first);
  await_into(&by_shutdown, &second);
  EXPECT_TRUE(by_hand.cancel());
  first.wait();
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_EQ(first.error, task_cancelled().what());
  EXPECT_EQ(second.error, task_cancelled().what());
  EXPECT_EQ(workers.stats().cancelled, 2);
}

TEST(AwaitedFuture, KeepsAResultThatMeetsACancelledPool) {
  pool workers(fixed(1));
  workers.pause();
  future<int> late;
  // Its coroutine is queued behind the pause when the cancel comes.
  auto early = workers.submit([&] {
    workers.pause();
    return 1;
  });
  awaited_news first;
  await_into(&early, &first);
  workers.resume();
  await([&] { return workers.stats().succeeded == 1 && workers.stats().queued == 1; });
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_EQ(first.value, 1);

  pool others(fixed(1));
  gate started;
  late = others.submit([&](const std::stop_token& stop) {
    started.meet(1);
    await_stop(stop);
    return 2;
  });
  awaited_news second;
  await_into(&late, &second);
  started.await_arrivals(1);
  others.shutdown(shutdown_mode::cancel);
  EXPECT_EQ(second.value, 2);
}

TEST(AwaitedFuture, ADrainWaitsForALongChain) {
  int count = 0;
  pool workers(fixed(2, 4));
  workers.post([&] { count_by_awaiting(&workers, 20'000, &count); });
  workers.shutdown();
  EXPECT_EQ(count, 20'000);
}

TEST(AwaitedFuture, MayDestroyItsPool) {
  for (const bool cancels : {false, true}) {
    auto workers = std::make_unique<pool>(fixed(1));
    workers->pause();
    auto answer = workers->submit([] {});
    pool& same = *workers;
    std::atomic<bool> gone{false};
    [](std::unique_ptr<pool> last, future<void>* awaited, std::atomic<bool>* after) -> detached {
      co_await when_any(*awaited);
      last.reset();
      *after = true;
    }(std::move(workers), &answer, &gone);
    cancels ? static_cast<void>(answer.cancel()) : same.resume();
    await([&] { return gone.load(); });
  }
}

TEST(AwaitedFuture, ACoroutineThatIsDestroyedIsNotResumed) {
  pool workers(fixed(1));
  workers.pause();
  {
    auto waiting = workers.submit(boom).operator co_await();
    // Resuming it would crash.
    EXPECT_TRUE(waiting.await_suspend(std::coroutine_handle<>::from_address(&workers)));
  }
  workers.resume();
  EXPECT_EQ(error_of([&] { workers.wait(); }), "boom");
}

TEST(AwaitedFuture, ACallIsRetriedAndItsDeadlineNeedsNoWorker) {
  pool workers(fixed(1));
  workers.pause();
  std::atomic<int> attempts{0};
  restarter patient(workers, {.backoff = 1ms});
  auto retried = patient.submit([&](const std::stop_token&) {
    if (++attempts == 1) boom();
    return 42;
  });
  restarter hasty(workers, {.deadline = 20ms});
  auto missed = hasty.submit([](const std::stop_token&) { return 1; });
  awaited_news first;
  awaited_news second;
  await_into(&retried, &first);
  await_into(&missed, &second);
  second.wait();
  EXPECT_EQ(second.error, deadline_exceeded().what());
  EXPECT_NE(second.role, thread_role::timer);
  workers.resume();
  first.wait();
  EXPECT_EQ(first.value, 42);
}

TEST(AwaitedFuture, StaysOffTheTimerThreadWhileThreadsAreRefused) {
  pool workers(fixed(1));
  workers.submit([] {}).get();
  workers.pause();
  auto answer = workers.submit([] { return 1; });
  awaited_news news;
  await_into(&answer, &news);
  detail::test_hooks::thread_refusal = [] { return true; };
  answer.cancel();
  workers.resume();
  news.wait();
  detail::test_hooks::thread_refusal = nullptr;
  EXPECT_EQ(news.role, thread_role::worker);
}

std::vector<future<int>> submit_numbers(pool& workers, int count) {
  std::vector<future<int>> numbers;
  numbers.reserve(count);
  for (int i = 0; i < count; ++i) numbers.push_back(workers.submit([i] { return i; }));
  return numbers;
}

TEST(WhenAll, GivesResultsInOrderAlsoInsideTheOnlyThread) {
  pool workers(fixed(1));
  const auto gather = [&] { return when_all(submit_numbers(workers, 3)).get(); };
  EXPECT_EQ(gather(), (std::vector{0, 1, 2}));
  EXPECT_EQ(workers.submit(gather).get(), (std::vector{0, 1, 2}));
  EXPECT_TRUE(when_all(submit_numbers(workers, 0)).get().empty());
  when_all(std::vector<future<void>>()).get();
  EXPECT_EQ(when_all().get(), std::tuple());
  EXPECT_THROW(static_cast<void>(when_all(future<int>())), std::logic_error);

  int place = 0;
  const auto refer = [&]() -> int& { return place; };
  auto [box, nothing, same] = when_all(workers.submit([] { return std::make_unique<int>(42); }),
                                       workers.submit([] {}), workers.submit(refer))
                                  .get();
  EXPECT_EQ(*box, 42);
  EXPECT_EQ(&same, &place);
  std::vector<future<int&>> references;
  references.push_back(workers.submit(refer));
  EXPECT_EQ(&when_all(std::move(references)).get().front().get(), &place);
}

TEST(WhenAll, WaitsForAllThenThrowsTheFirstErrorAndReportsTheRest) {
  pool workers(fixed(1));
  auto first = workers.submit(boom);
  auto second = workers.submit([] {
    std::this_thread::sleep_for(5ms);
    throw std::runtime_error("later");
  });
  auto both = when_all(std::move(first), std::move(second));
  EXPECT_EQ(error_of([&] { std::move(both).get(); }), "boom");
  EXPECT_EQ(workers.stats().failed, 2);
  EXPECT_EQ(error_of([&] { workers.wait(); }), "later");
}

TEST(WhenAny, LeavesTheLosersWithTheCaller) {
  pool held(fixed(1));
  pool workers(fixed(1));
  held.pause();
  auto slow = held.submit([] {});
  auto quick = workers.submit([]() -> int { boom(); });
  EXPECT_EQ(when_any(slow, quick).get(), 1);
  EXPECT_EQ(error_of([&] { quick.get(); }), "boom");
  EXPECT_TRUE(slow.cancel());
  EXPECT_EQ(when_any(quick, slow).get(), 1);
  EXPECT_THROW(static_cast<void>(when_any(quick)), std::invalid_argument);
  const std::vector<future<int>> none;
  EXPECT_THROW(static_cast<void>(when_any(none)), std::invalid_argument);
}

TEST(WhenAny, RunsTasksAndRetriesInsideTheOnlyThread) {
  pool workers(fixed(1));
  restarter calls(workers, {.backoff = 1ms});
  std::atomic<int> attempts{0};
  auto sum = workers.submit([&] {
    auto numbers = submit_numbers(workers, 4);
    numbers.push_back(calls.submit([&](const std::stop_token&) {
      if (++attempts == 1) boom();
      return 100;
    }));
    int total = 0;
    for (int left = 5; left > 0; --left) total += numbers[when_any(numbers).get()].get();
    return total;
  });
  EXPECT_EQ(sum.get(), 106);
}

TEST(WhenAny, RunsTheOneThatNoOtherThreadCanStart) {
  pool workers(fixed(2));
  gate door;
  auto stuck = workers.submit([&] { door.pass(); });
  door.await_arrivals(1);
  auto winner = workers.submit([&] {
    auto quick = workers.submit([] {});
    return when_any(stuck, quick).get();
  });
  EXPECT_EQ(winner.get(), 1);
  door.open();
}

TEST(WhenAny, PassesOnACancelOfTheWaitingTask) {
  pool held(fixed(1));
  pool workers(fixed(1));
  held.pause();
  std::vector<future<int>> numbers;
  gate started;
  workers.post([&] {
    numbers = submit_numbers(held, 2);
    started.meet(1);
    EXPECT_EQ(when_any(numbers).get(), 0);
  });
  started.await_arrivals(1);
  workers.shutdown(shutdown_mode::cancel);
  EXPECT_TRUE(numbers[0].cancelled() && numbers[1].cancelled());
}

detached await_sets(pool* one, pool* other, std::atomic<int>* sum) {
  const auto none = co_await when_all(submit_numbers(*one, 0));
  int total = static_cast<int>(none.size());
  auto numbers = submit_numbers(*one, 3);
  numbers.push_back(other->submit([] { return 10; }));
  for (int left = 2; left > 0; --left) {
    const std::size_t first = co_await when_any(numbers);
    total += numbers[first].get();
  }
  std::erase_if(numbers, [](const future<int>& used) { return !used.valid(); });
  const auto rest = co_await when_all(std::move(numbers));
  auto text = one->submit([] { return std::string("abc"); });
  auto number = other->submit([] { return 4; });
  const auto both = co_await when_all(std::move(text), std::move(number));
  *sum += total + rest[0] + rest[1] + static_cast<int>(get<0>(both).size()) + get<1>(both);
}

TEST(WhenAllAndAny, ResumeACoroutineOnceAcrossPools) {
  constexpr int rounds = 500;
  std::atomic<int> sum{0};
  pool one(fixed(2));
  pool other(fixed(2));
  for (int i = 0; i < rounds; ++i) await_sets(&one, &other, &sum);
  await([&] { return sum >= 20 * rounds; });
  EXPECT_EQ(sum, 20 * rounds);
}

TEST(WhenAny, RunsAFutureWhoseDestinationIsFreeWhenNoThreadIsSpare) {
  pool workers(fixed(1));
  workers.submit({"held"}, [] { this_task::overloaded(1h); }).wait();
  const auto first = [&] {
    auto slow = workers.submit({"held"}, [] {});
    auto quick = workers.submit({"free"}, [] {});
    return when_any(slow, quick).get();
  };
  EXPECT_EQ(workers.submit(first).get(), 1);
  workers.shutdown(shutdown_mode::cancel);
}

detached fall_back(pool* workers, future<int>* answer, int* got) {
  try {
    *got = co_await *answer;
  } catch (const task_cancelled&) {
    *got = -1;
  }
  co_await workers->schedule();
  *got -= 1;
}

TEST(Awaiting, ACoroutineThatACancelHasResumedMayGoOnDuringADrain) {
  pool workers(fixed(1));
  gate door;
  occupy(workers, door);
  auto answer = workers.submit([] { return 1; });
  int got = 0;
  fall_back(&workers, &answer, &got);
  std::jthread closer([&] { workers.shutdown(); });
  await([&] { return !error_of<pool_closed>([&] { workers.post([] {}); }).empty(); });
  answer.cancel();
  door.open();
  closer.join();
  EXPECT_EQ(got, -2);
}

}  // namespace
}  // namespace flyball::test

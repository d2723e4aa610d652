// One learner, budget or restarter that many threads use.
#include <flyball/restart.hpp>

#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

template <class F>
void on_four_threads(const F& action) {
  gate together;
  std::vector<std::jthread> threads(4);
  for (std::jthread& one : threads) {
    one = std::jthread([&] {
      together.meet(4);
      action();
    });
  }
}

TEST(SharedBudget, LosesNoDepositAndPaysNothingTwice) {
  retry_budget budget({.share = 0.25, .reserve = 10'000});
  while (budget.try_spend(0s)) {
  }
  std::atomic<int> spent{0};
  on_four_threads([&] {
    for (int i = 0; i < 5000; ++i) {
      budget.earn();
      if (i % 8 == 0 && budget.try_spend(0s)) ++spent;
    }
  });
  while (budget.try_spend(0s)) ++spent;
  EXPECT_EQ(spent, 5000);
}

TEST(SharedLearner, LearnsFromBusyThreadsAndFollowsTheirSlowdown) {
  pool workers(fixed(1));
  restart_learner learner(workers);
  on_four_threads([&] {
    for (int i = 0; i < 5000; ++i) {
      learner.begin().completed(i % 25 == 0 ? 40ms : 1ms + i % 100 * 2us);
    }
    EXPECT_THROW(learner.begin().completed(-1s), std::invalid_argument);
  });
  workers.wait();
  const seconds before = learner.timeout().value_or(0s);
  EXPECT_GT(before, 1ms);
  EXPECT_LT(before, 40ms);
  workers.shutdown();  // so that no refit changes the timeout
  on_four_threads([&] {
    for (int i = 0; i < 50; ++i) learner.begin().cut(before);
  });
  EXPECT_EQ(learner.timeout(), 4 * before);
}

TEST(SharedLearner, HearsOfThreadsThatReportOnlyOnce) {
  pool workers(fixed(1));
  restart_learner learner(workers);
  for (int i = 0; i < 3; ++i) on_four_threads([&] { learner.begin().completed(1ms); });
  const auto hanging = learner.begin();
  await([&] { return hanging.timeout().has_value(); });
}

TEST(SharedLearner, AnAttemptMayEndOnAnotherThreadAndOutliveItsLearner) {
  pool workers(fixed(1));
  auto attempt = restart_learner(workers, {.initial = 1s}).begin();
  std::thread([&] {
    EXPECT_EQ(attempt.timeout(), 1s);
    attempt.completed(1ms);
  }).join();
  EXPECT_FALSE(attempt.timeout());
}

TEST(SharedRestarter, LetsGoOfItsBudgetAfterTheLastCall) {
  pool workers(fixed(2));
  const auto budget = std::make_shared<retry_budget>();
  {
    restarter calls(workers, {.budget = budget});
    on_four_threads([&] { calls.submit([](const std::stop_token&) {}); });
  }
  workers.wait();
  await([&] { return budget.use_count() == 1; });
}

}  // namespace
}  // namespace flyball::test

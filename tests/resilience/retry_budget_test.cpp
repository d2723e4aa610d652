#include <flyball/retry_budget.hpp>

#include "helpers.hpp"

namespace flyball::test {
namespace {

TEST(RetryBudget, AllowsTheReserveAndAShareOfFirstAttempts) {
  retry_budget budget;
  int extra = 0;
  for (int first = 0; first <= 1000; ++first) {
    budget.earn();
    while (budget.try_spend(0s)) ++extra;
  }
  EXPECT_EQ(extra, 10 + 100);
}

TEST(RetryBudget, EarnsByTimeUpToTheReserve) {
  retry_budget budget({.share = 0, .reserve = 2, .per_second = 1});
  const auto spend_all = [&](moment now) {
    int spent = 0;
    while (budget.try_spend(now)) ++spent;
    return spent;
  };
  EXPECT_EQ(spend_all(5s), 2);
  EXPECT_EQ(spend_all(6s), 1);
  EXPECT_EQ(spend_all(4s), 0);
  EXPECT_EQ(spend_all(100s), 2);
}

TEST(RetryBudget, SavesNothingBeyondTheReserve) {
  retry_budget budget({.share = 1, .reserve = 1});
  budget.earn(100);
  EXPECT_TRUE(budget.try_spend(0s));
  EXPECT_FALSE(budget.try_spend(0s));
}

TEST(RetryBudget, NamesABadOption) {
  EXPECT_TRUE(contains(error_of([] { const retry_budget bad({.share = -1}); }), "share"));
  EXPECT_TRUE(contains(error_of([] { const retry_budget bad({.reserve = 0}); }), "reserve"));
}

}  // namespace
}  // namespace flyball::test

#include <flyball/retry_budget.hpp>

#include <algorithm>
#include <cmath>

#include "support/require.hpp"

namespace flyball {

retry_budget::retry_budget(retry_budget_options options)
    : options_(options), balance_(options.reserve) {
  const auto usable = [](double value) { return std::isfinite(value) && value >= 0; };
  detail::require(usable(options.share), "a retry budget's share must be 0 or more");
  detail::require(usable(options.per_second), "a retry budget's per_second must be 0 or more");
  detail::require(usable(options.reserve) && options.reserve >= 1,
                  "a retry budget's reserve must be at least 1");
}

void retry_budget::earn(std::uint64_t first_attempts) {
  const std::lock_guard guard(mutex_);
  balance_ =
      std::min(options_.reserve, balance_ + options_.share * static_cast<double>(first_attempts));
}

bool retry_budget::try_spend(moment now) {
  // Ten shares of 0.1 add up to a little less than 1.
  constexpr double rounding = 1e-9;
  const std::lock_guard guard(mutex_);
  const moment since = std::min(paid_until_.value_or(now), now);
  paid_until_ = std::max(paid_until_.value_or(now), now);
  balance_ =
      std::min(options_.reserve, balance_ + options_.per_second * seconds(now - since).count());
  if (balance_ < 1 - rounding) return false;
  balance_ -= 1;
  return true;
}

}  // namespace flyball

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

// A full budget is only read. So the writes are in proportion to the extra attempts, not the first.
void retry_budget::earn(std::uint64_t first_attempts) {
  const double earned = options_.share * static_cast<double>(first_attempts);
  for (double before = balance_;;) {
    const double after = std::min(options_.reserve, before + earned);
    if (after == before || balance_.compare_exchange_weak(before, after)) return;
  }
}

bool retry_budget::try_spend(moment now) {
  // Ten shares of 0.1 add up to a little less than 1.
  constexpr double rounding = 1e-9;
  const std::lock_guard guard(mutex_);
  const moment since = std::min(paid_until_.value_or(now), now);
  paid_until_ = std::max(paid_until_.value_or(now), now);
  const double earned = options_.per_second * seconds(now - since).count();
  for (double before = balance_;;) {
    const double there = std::min(options_.reserve, before + earned);
    const bool enough = there >= 1 - rounding;
    if (balance_.compare_exchange_weak(before, enough ? there - 1 : there)) return enough;
  }
}

}  // namespace flyball

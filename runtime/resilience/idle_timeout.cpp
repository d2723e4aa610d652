#include <flyball/idle_timeout.hpp>

#include <algorithm>
#include <cmath>

#include "support/require.hpp"

namespace flyball {
namespace {

constexpr std::size_t history = 5;  // as in the paper

idle_options validated(const idle_options& options) {
  using detail::require;
  constexpr seconds zero{0};
  require(options.min >= zero && options.max >= options.min, "idle timeouts need 0 <= min <= max");
  require(options.initial >= zero, "the initial idle timeout must not be negative");
  require(options.bump_threshold > zero, "bump_threshold must be above 0");
  require(options.growth >= 1 && options.shrinkage >= 1, "growth and shrinkage must be at least 1");
  require(options.increase >= zero && options.decrease >= zero,
          "increase and decrease must not be negative");
  require(options.predicted_timeout.value_or(zero) >= zero,
          "predicted_timeout must not be negative");
  require(options.mistake_limit >= 0, "mistake_limit must not be negative");
  return options;
}

}  // namespace

idle_timeout::idle_timeout(const idle_options& options)
    : options_(validated(options)),
      adaptive_(std::clamp(options.initial, options.min, options.max)) {}

seconds idle_timeout::timeout() const {
  return predicts() ? std::min(adaptive_, options_.predicted_timeout.value_or(adaptive_))
                    : adaptive_;
}

// The last bursts were all brief and equally far apart, far enough for closing to be no bump, and
// the present one is no longer than they were.
bool idle_timeout::predicts() const {
  constexpr double evenly = 1.2;
  if (!options_.predicted_timeout || mistakes_ > options_.mistake_limit ||
      periods_.size() < history) {
    return false;
  }
  const seconds brief = *options_.predicted_timeout;
  const auto [shortest, longest] = std::ranges::minmax(periods_, {}, &period::idle);
  return longest.idle <= evenly * shortest.idle &&
         shortest.idle >= brief + options_.bump_threshold && active_ <= brief &&
         std::ranges::max(periods_, {}, &period::active).active <= brief;
}

idle_timeout::verdict idle_timeout::observe(seconds gap) {
  detail::require(gap >= seconds(0) && !std::isnan(gap.count()),
                  "an idle gap must not be negative");
  const seconds in_force = timeout();
  const seconds closed_for = gap - in_force;
  verdict result{.held = std::min(gap, in_force), .closed = closed_for > seconds(0)};
  result.bump = result.closed && closed_for < options_.bump_threshold;
  if (result.bump) result.severity = 1 - closed_for / options_.bump_threshold;

  if (in_force < adaptive_) {
    mistakes_ += result.bump ? 1 : 0;
  } else if (result.closed) {
    const seconds next = result.bump ? adaptive_ * options_.growth + options_.increase
                                     : adaptive_ / options_.shrinkage - options_.decrease;
    adaptive_ = std::clamp(next, options_.min, options_.max);
  }
  if (options_.predicted_timeout && gap > *options_.predicted_timeout) {
    periods_.push_back({.active = active_, .idle = gap});
    if (periods_.size() > history) periods_.pop_front();
    active_ = seconds(0);
  } else {
    active_ += gap;
  }
  return result;
}

}  // namespace flyball

#include "control/quota.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace flyball::detail {

void quota::add(const observation& seen) {
  since_failure_ += seen;
  if (seen.failed > 0) {
    if (since_surge_) *since_surge_ += since_failure_;
    since_failure_ = {};
  }
  if (!known()) return;

  // Per period. The first estimate is low if a period passed without a surge, so the pace rises
  // briskly until one shows where the quota is; then faster only as calm periods add up.
  constexpr double gently = 0.002;
  constexpr double briskly = 0.03;
  const double calm_periods = since_failure_.elapsed / period_;
  const double creep = confirmed_ ? gently * (1 + calm_periods / 4) : briskly * (1 + calm_periods);
  rate_ *= 1 + creep * std::min(1.0, seen.elapsed / period_);
  const auto round = static_cast<double>(threads());
  credit_ =
      std::min(credit_ + rate_ * seen.elapsed.count() - static_cast<double>(seen.succeeded), round);
  if (rate_ * duration_.count() > static_cast<double>(most_threads_)) *this = {};
}

void quota::surge_ended(std::size_t size, const observation& usual) {
  constexpr double margin = 0.96;
  // A pool that averaged nearly its usual rate met a blip, not a quota.
  constexpr double clearly_slower = 0.9;
  // Slowing down this far has not helped, so the failures have another cause.
  constexpr double futile = 0.75;

  const std::optional<observation> between = std::exchange(since_surge_, observation());
  credit_ = 0;
  if (!between || between->succeeded == 0 || usual.succeeded == 0) return;
  const double granted = static_cast<double>(between->succeeded) / between->elapsed.count();
  if (known()) {
    rate_ = margin * std::min(rate_, std::max(granted, clearly_slower * rate_));
    confirmed_ = true;
    highest_ = std::max(highest_, rate_);
    if (rate_ < futile * highest_) rate_ = 0;
  } else if (granted * usual.elapsed.count() <
             clearly_slower * static_cast<double>(usual.succeeded)) {
    rate_ = highest_ = granted;
    // A token bucket has no period, and its surges come in quick succession.
    period_ = std::max(between->elapsed, seconds(1));
    duration_ = between->success_time / static_cast<double>(between->succeeded);
    most_threads_ = size + size / 2 + 1;
    confirmed_ = false;
  }
}

std::size_t quota::threads() const {
  constexpr double to_catch_up = 1.15;
  const double wanted = std::ceil(to_catch_up * rate_ * duration_.count());
  return std::clamp<std::size_t>(static_cast<std::size_t>(wanted), 1, most_threads_);
}

seconds quota::wait() const { return seconds(known() && credit_ < 0 ? -credit_ / rate_ : 0); }

}  // namespace flyball::detail

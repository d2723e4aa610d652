#include "destinations/token_bucket.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <stdexcept>
#include <string>

namespace flyball::detail {
namespace {

// A timer that rings late, by up to about this much, then costs none of the allowance.
constexpr seconds usual_burst = std::chrono::milliseconds(20);
// Starts that are this far apart lose little to that, and are kept a little further apart instead.
// Their requests bunch on the way, and the service may allow no burst at all.
constexpr seconds long_gap = std::chrono::milliseconds(100);
constexpr seconds guard_time = std::chrono::milliseconds(2);

rate_limit checked_rate(const rate_limit& rate, std::string_view name) {
  const auto need = [name](bool holds, std::string_view what) {
    if (!holds) throw std::invalid_argument("flyball: " + std::string(name) + std::string(what));
  };
  need(rate.starts > 0, ".starts must be above 0");
  need(rate.per > seconds(0) && std::isfinite(rate.per.count()), ".per must be finite and above 0");
  need(std::isfinite(rate.per.count() / rate.starts), ".starts is too small");
  need(!rate.burst || (*rate.burst > 0 && std::isfinite(*rate.burst)),
       ".burst must be finite and above 0");
  return rate;
}

}  // namespace

token_bucket::token_bucket(const rate_limit& rate, std::string_view name)
    : cost_(checked_rate(rate, name).per / rate.starts), burst_(rate.burst.value_or(1)) {
  if (rate.burst || !limits()) return;
  if (cost_ < long_gap) {
    burst_ += usual_burst / cost_;
  } else {
    cost_ += guard_time;
  }
}

clock::time_point token_bucket::ready_at(double weight, seconds full_time) const {
  return later_by({}, full_time - std::max(burst_ - weight, 0.0) * cost_);
}

clock::time_point token_bucket::ready_at(double weight) const {
  return limits() ? ready_at(weight, full_at_) : clock::time_point();
}

clock::time_point token_bucket::full_at() const { return ready_at(burst_); }

seconds token_bucket::after_draw(double weight, seconds full_time, clock::time_point now) const {
  constexpr seconds never = clock::duration::max();
  return std::clamp(std::max<seconds>(full_time, now.time_since_epoch()) + weight * cost_,
                    seconds(0), never);
}

bool token_bucket::try_draw(double weight, clock::time_point now) {
  if (!limits()) return true;
  seconds full_time = full_at_;
  while (ready_at(weight, full_time) <= now) {
    if (full_at_.compare_exchange_weak(full_time, after_draw(weight, full_time, now))) return true;
  }
  return false;
}

void token_bucket::draw(double weight, clock::time_point now) {
  if (!limits()) return;
  seconds full_time = full_at_;
  while (!full_at_.compare_exchange_weak(full_time, after_draw(weight, full_time, now))) {
  }
}

}  // namespace flyball::detail

#include "control/measurement.hpp"

#include <algorithm>
#include <cmath>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;

measurement::measurement(const batch& one)
    : seen_(one.seen),
      timed_(one.timed),
      batches_(1),
      mixed_batches_(one.seen.failed > 0 && one.seen.succeeded > 0 ? 1 : 0),
      time_(one.time.count()),
      work_squares_(one.timed.work * one.timed.work),
      time_squares_(time_ * time_),
      work_times_time_(one.timed.work * time_),
      prior_(one.noise) {}

measurement& measurement::operator+=(const measurement& later) {
  if (later.batches_ == 0) return *this;
  seen_ += later.seen_;
  timed_ += later.timed_;
  batches_ += later.batches_;
  mixed_batches_ += later.mixed_batches_;
  time_ += later.time_;
  work_squares_ += later.work_squares_;
  time_squares_ += later.time_squares_;
  work_times_time_ += later.work_times_time_;
  prior_ = later.prior_;
  return *this;
}

double measurement::throughput() const {
  return seen_.elapsed > seconds(0) ? seen_.work / seen_.elapsed.count() : 0;
}

double measurement::log_time() const { return std::log(time_ / timed_.work); }

double measurement::noise() const {
  if (batches_ < 2 || empty()) return prior_.time;
  const double rate = timed_.work / time_;
  const double residual =
      std::max(0.0, work_squares_ - 2 * rate * work_times_time_ + rate * rate * time_squares_);
  const double count = real(batches_);
  const double own = residual / (timed_.work * timed_.work) * samples() * count;
  // Noise grows toward saturation, so a prior from smaller loads gives way quickly to more of it.
  const double weight = own > (count - 1) * prior_.time ? 1 : noise_prior;
  return (weight * prior_.time + own) / (weight + count - 1);
}

double measurement::deviation() const { return std::sqrt(spread(timed_)); }

double measurement::variance() const {
  const double count = std::max(samples(), 1.0);
  return (noise() + unseen_tail * (jitter + 2 * noise()) / count) / count;
}

slowdown slowdown::in_time(const measurement& before, const measurement& after) {
  return {.value = after.log_time() - before.log_time(),
          .variance = before.variance() + after.variance()};
}

slowdown slowdown::between(const measurement& before, const measurement& after, double chance) {
  const slowdown found = in_time(before, after);
  const observation& first = before.seen();
  const observation& second = after.seen();
  if (first.succeeded + second.succeeded == 0 || first.failed + second.failed == 0) return found;

  const auto share = [](const observation& seen) {
    return (real(seen.succeeded) + 0.5) / (real(seen.ended()) + 0.5);
  };
  const double noise = after.expected_noise().failures;
  const double pooled =
      real(first.succeeded + second.succeeded) / real(first.ended() + second.ended());
  const double by_chance =
      noise * pooled * (1 - pooled) * (1 / real(first.ended()) + 1 / real(second.ended()));
  if (std::pow(share(first) - share(second), 2) <= chance * chance * by_chance) return found;

  const auto log_variance = [&](const observation& seen) {
    return noise * (real(seen.failed) + 1) / (real(seen.succeeded) + 1) / real(seen.ended());
  };
  const double lost = std::log(share(first) / share(second));
  const double variance = log_variance(first) + log_variance(second);
  return {.value = found.value + failure_cost * lost,
          .variance = found.variance + failure_cost * failure_cost * variance,
          .by_failures = lost > 0};
}

double slowdown::at_least(double standard_errors) const {
  return value - standard_errors * std::sqrt(variance);
}

double spread(const observation& seen) {
  if (seen.succeeded < 2 || seen.root_time <= 0 || seen.success_time <= seconds(0)) return 0;
  const double count = real(seen.succeeded);
  const double ratio = count * seen.success_time.count() / (seen.root_time * seen.root_time);
  // The second form is exact when most tasks take no time at all.
  return std::max({0.0, 4 * std::log(ratio), ratio - 1}) * count / (count - 1);
}

}  // namespace flyball::detail

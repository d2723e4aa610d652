#include "control/measurement.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace flyball::detail {
namespace {

// The prior counts as this many batches: two or three batches alone often look falsely calm.
constexpr double prior_batches = 6;

// Log-likelihood of `hits` in `trials` at their own rate.
double best_likelihood(double hits, double trials) {
  const auto term = [trials](double count) {
    return count > 0 ? count * std::log(count / trials) : 0;
  };
  return term(hits) + term(trials - hits);
}

}  // namespace

void measurement::add(const batch& next) {
  measurement one;
  one.seen_ = next.seen;
  one.batches_ = 1;
  one.time_ = next.time.count();
  one.work_squares_ = next.seen.work * next.seen.work;
  one.time_squares_ = one.time_ * one.time_;
  one.work_times_time_ = next.seen.work * one.time_;
  one.prior_noise_ = next.noise;
  *this += one;
}

measurement& measurement::operator+=(const measurement& later) {
  seen_ += later.seen_;
  batches_ += later.batches_;
  time_ += later.time_;
  work_squares_ += later.work_squares_;
  time_squares_ += later.time_squares_;
  work_times_time_ += later.work_times_time_;
  prior_noise_ = later.prior_noise_;
  return *this;
}

double measurement::throughput() const { return time_ > 0 ? seen_.work / time_ : 0; }

double measurement::log_throughput() const {
  constexpr double next_to_nothing = 1e-30;
  return std::log(std::max(throughput(), next_to_nothing));
}

double measurement::noise() const {
  if (batches_ < 2 || seen_.work <= 0) return prior_noise_;
  const double rate = throughput();
  const double residual =
      std::max(0.0, work_squares_ - 2 * rate * work_times_time_ + rate * rate * time_squares_);
  const auto count = static_cast<double>(batches_);
  const double own = residual / (seen_.work * seen_.work) * samples() * count;
  // Noise grows toward saturation, so a prior from smaller sizes gives way quickly to more of it.
  const double weight = own > (count - 1) * prior_noise_ ? 1 : prior_batches;
  return (weight * prior_noise_ + own) / (weight + count - 1);
}

double measurement::variance() const {
  // A handful of samples may have missed the slow tasks altogether.
  constexpr double unseen_tail = 4;
  const double count = std::max(samples(), 1.0);
  return (noise() + unseen_tail * (1 + 2 * noise()) / count) / count;
}

difference difference::between(const measurement& before, const measurement& after) {
  return {.gain = after.log_throughput() - before.log_throughput(),
          .error = std::sqrt(before.variance() + after.variance())};
}

double spread(const observation& seen) {
  if (seen.succeeded < 2 || seen.root_time <= 0 || seen.success_time <= seconds(0)) return 0;
  const auto count = static_cast<double>(seen.succeeded);
  const double ratio = seen.root_time * seen.root_time / (count * seen.success_time.count());
  return std::max(0.0, -4 * std::log(ratio)) * count / (count - 1);
}

double failure_evidence(const observation& before, const observation& after) {
  // Of the attempts that would have succeeded. Fewer are not worth giving up threads for.
  constexpr double least_rise = 0.01;

  if (after.failed == 0 || before.ended() == 0) return 0;
  const auto old_trials = static_cast<double>(before.ended());
  const auto new_trials = static_cast<double>(after.ended());
  const auto old_failed = static_cast<double>(before.failed);
  const auto new_failed = static_cast<double>(after.failed);
  const double old_share = old_failed / old_trials;
  if (new_failed / new_trials - old_share <= least_rise * (1 - old_share)) return 0;
  if (after.overloaded > 0 && before.overloaded == 0)
    return std::numeric_limits<double>::infinity();
  return best_likelihood(old_failed, old_trials) + best_likelihood(new_failed, new_trials) -
         best_likelihood(old_failed + new_failed, old_trials + new_trials);
}

}  // namespace flyball::detail

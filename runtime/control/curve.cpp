#include "control/curve.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <numbers>

namespace flyball::detail {
namespace {

constexpr double infinity = std::numeric_limits<double>::infinity();

// By Little's law, per unit of work.
double log_duration(std::size_t size, const measurement& measured) {
  return std::log(static_cast<double>(size)) - measured.log_throughput();
}

// Erring long, so that a lucky small sample does not pass for the unloaded duration.
double cautious_log_duration(std::size_t size, const measurement& measured) {
  return log_duration(size, measured) + 2 * std::sqrt(measured.variance());
}

// Beside a competitor that saturates the bottleneck with y threads, durations are proportional
// to x + y. Two sizes give y, and x <= y is at most half of the bottleneck.
double implied_competitor(std::size_t low, const measurement& at_low, std::size_t high,
                          const measurement& at_high) {
  const double inflation = std::exp(log_duration(high, at_high) - log_duration(low, at_low) +
                                    difference::between(at_low, at_high).error);
  if (inflation <= 1) return infinity;
  return (static_cast<double>(high) - inflation * static_cast<double>(low)) / (inflation - 1);
}

}  // namespace

const measurement& curve::at(std::size_t size) const {
  static const measurement none;
  const auto found = points_.find(size);
  return found == points_.end() ? none : found->second;
}

void curve::renew(std::size_t size, const measurement& known) {
  unloaded_ = least_loaded();
  before_ = {size, at(size)};
  points_.clear();
  if (known.batches() > 0) points_[size] = known;
}

void curve::forget(std::size_t low, std::size_t high) {
  points_.erase(points_.lower_bound(low), points_.upper_bound(high));
}

std::size_t curve::smallest() const { return points_.empty() ? 0 : points_.begin()->first; }

std::size_t curve::largest() const { return points_.empty() ? 0 : points_.rbegin()->first; }

std::optional<std::size_t> curve::nearest(std::size_t wanted, std::size_t low,
                                          std::size_t high) const {
  const auto distance = [wanted](std::size_t size) {
    return std::max(size, wanted) - std::min(size, wanted);
  };
  std::optional<std::size_t> best;
  for (const auto& [size, measured] : points_) {
    if (size >= low && size <= high && (!best || distance(size) < distance(*best))) best = size;
  }
  return best;
}

const measurement& curve::around(std::size_t size) const {
  const auto above = points_.lower_bound(size);
  return at(above == points_.end() ? largest() : above->first);
}

std::size_t curve::peak(std::size_t top) const {
  std::size_t best = top;
  double highest = -infinity;
  for (const auto& [size, measured] : points_) {
    const double assured = measured.log_throughput() - std::sqrt(measured.variance());
    if (size <= top && assured > highest) {
      best = size;
      highest = assured;
    }
  }
  return best;
}

measurement curve::plateau(std::size_t peak, std::size_t from) const {
  constexpr double indistinct = 2.5;  // standard errors
  measurement pooled;
  for (const auto& [size, measured] : points_) {
    const auto [gain, error] = difference::between(at(peak), measured);
    if (size >= from && size != peak && std::abs(gain) < indistinct * error &&
        !fails_more(at(peak).seen(), measured.seen()))
      pooled += measured;
  }
  return pooled += at(peak);
}

measurement curve::at_least(std::size_t size) const {
  measurement pooled;
  for (const auto& [smaller, measured] : points_) {
    if (smaller < size && measured.throughput() > at(size).throughput()) pooled += measured;
  }
  return pooled += at(size);
}

std::optional<curve::point> curve::least_loaded(std::size_t largest) const {
  std::optional<point> best;
  const auto consider = [&](std::size_t size, const measurement& measured) {
    if (size <= largest && (!best || cautious_log_duration(size, measured) <
                                         cautious_log_duration(best->first, best->second))) {
      best.emplace(size, measured);
    }
  };
  for (const auto& [size, measured] : points_) consider(size, measured);
  if (unloaded_) consider(unloaded_->first, unloaded_->second);
  return best;
}

double curve::threads_for(double throughput) const {
  const std::optional<point> least = least_loaded();
  return least ? throughput * std::exp(log_duration(least->first, least->second)) : 0;
}

double curve::inflation(std::size_t size) const {
  const double needed = threads_for(at(size).throughput());
  return needed > 0 ? static_cast<double>(size) / needed : 1;
}

double curve::friendly_bound(std::size_t size) const {
  // Nearer sizes differ too little to extrapolate from.
  const std::optional<point> best = least_loaded(7 * size / 10);
  return best ? implied_competitor(best->first, best->second, size, at(size)) : 0;
}

bool curve::contradicts(std::size_t size) const {
  const double much_longer = std::log(1.25);
  const measurement& here = at(size);
  // The first signs of a drastic change can pass for a small one.
  if (before_ && before_->first == size && before_->second.batches() > 0 &&
      here.seen().elapsed > 4 * hiccup) {
    const auto [gain, error] = difference::between(before_->second, here);
    if (std::abs(gain) > std::numbers::ln2 + 4 * error) return true;
  }
  return std::any_of(points_.upper_bound(size), points_.end(), [&](const auto& above) {
    return log_duration(size, here) - log_duration(above.first, above.second) >
           much_longer + 4 * difference::between(here, above.second).error;
  });
}

}  // namespace flyball::detail

#include "control/judge.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>

#include "control/equations.hpp"

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t least_batches = 3;

// How long each size is measured before a comparison that may stay undecided is called.
bool long_enough(const measurement& measured, rigour wanted) {
  constexpr std::size_t brief_batches = 4;
  constexpr std::size_t bounded_batches = 24;
  return measured.batches() >= (wanted == rigour::brief ? brief_batches : bounded_batches) &&
         measured.seen().elapsed >= 400ms;
}

verdict by_sign(double excess) { return excess >= 0 ? verdict::gains : verdict::does_not_gain; }

}  // namespace

// The sequential test can err at its boundary or at its cap, so each gets half of alpha.
judge::judge(const tuning& parameters)
    : tuning_(parameters),
      z_(normal_quantile(parameters.confidence)),
      sequential_z_(normal_quantile((1 + parameters.confidence) / 2)),
      wald_bound_(std::log((1 + parameters.confidence) / (1 - parameters.confidence))) {}

bool judge::suffices(const measurement& measured) const {
  if (measured.batches() < least_batches) return false;
  if (tuning_.rules != rule_set::paper || measured.samples() == 0) return true;
  const auto zone = indifference_zone::around(tuning_.required_gain, tuning_.indifference);
  return measured.samples() >= first_samples(measured.noise(), zone, z_);
}

verdict judge::decide(const measurement& smaller, const measurement& larger, double needed_gain,
                      rigour wanted, double lean) const {
  const std::size_t batches = std::min(smaller.batches(), larger.batches());
  if (batches == 0) return verdict::pending;
  // Failures scale with threads but are not progress.
  if (larger.samples() == 0 && batches >= least_batches) return verdict::does_not_gain;
  if (fails_more(smaller.seen(), larger.seen())) return verdict::does_not_gain;
  if (tuning_.rules == rule_set::paper) return by_the_paper(smaller, larger, needed_gain, wanted);

  constexpr double suspicious = 4;
  if (failure_evidence(smaller.seen(), larger.seen()) > suspicious && batches < 2 * least_batches) {
    return verdict::pending;
  }
  const auto [gain, error] = difference::between(smaller, larger);
  const double excess = gain - std::log1p(needed_gain);
  if (wanted == rigour::quick && larger.samples() > 0 && gain > 0 && excess + error / 4 >= 0) {
    return verdict::gains;
  }
  const std::size_t seen =
      wanted == rigour::quick ? std::max(smaller.batches(), larger.batches()) : batches;
  if (seen < least_batches) return verdict::pending;

  // Quick tasks can afford more certainty than the minimum.
  constexpr double obvious = 4;  // standard errors
  const bool hasty = std::min(smaller.seen().elapsed, larger.seen().elapsed) < 200ms;
  if (hasty && std::abs(excess) < obvious * error) return verdict::pending;

  // Wald's test between the edges of the indifference zone, on the log of the gain.
  constexpr double least_gain = 0.03;  // keeps the zone open around a threshold of nothing
  constexpr double below_one = 0.95;
  const auto zone =
      indifference_zone::around(std::max(needed_gain, least_gain), tuning_.indifference);
  const double width = std::log1p(-zone.low) - std::log1p(-std::min(zone.high, below_one));
  if (width * std::abs(excess) >= wald_bound_ * error * error) return by_sign(excess);

  const auto capped = [&](const measurement& measured) {
    return measured.samples() >= worst_case_samples(measured.noise(), zone, sequential_z_);
  };
  if (capped(smaller) && capped(larger)) return by_sign(excess);

  const bool limited = wanted == rigour::brief || wanted == rigour::bounded;
  if (limited && long_enough(smaller, wanted) && long_enough(larger, wanted)) {
    return by_sign(excess + lean * error);
  }
  return verdict::pending;
}

verdict judge::by_the_paper(const measurement& smaller, const measurement& larger,
                            double needed_gain, rigour wanted) const {
  if (!suffices(smaller) || larger.batches() < least_batches) return verdict::pending;
  const double gain = difference::between(smaller, larger).gain;
  const verdict result = by_sign(gain - std::log1p(needed_gain));
  // A size that stays in use is the start of the next comparison.
  if (wanted != rigour::confident || result == verdict::gains) {
    if (!suffices(larger)) return verdict::pending;
  }
  if (wanted != rigour::confident) return result;
  const auto zone = indifference_zone::around(needed_gain, tuning_.indifference);
  const double noise = larger.noise() * std::exp(-2 * gain);
  const double needed = second_samples(noise, zone, z_, -std::expm1(-gain));
  return larger.samples() >= needed ? result : verdict::pending;
}

}  // namespace flyball::detail

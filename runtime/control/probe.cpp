#include "control/probe.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;

void visit::add(const reading& next) {
  raw += next.seen;
  most_running = std::max(most_running, next.seen.busy / next.seen.elapsed);
  if (next.closed) measured += measurement(*next.closed);
}

bool visit::collapsed(const measurement& before, std::size_t home) const {
  if (before.empty() || starved(raw, home)) return false;
  // Less one round, as the threads may all be about to finish.
  const double expected =
      real(before.seen().ended()) * ((raw.elapsed - hiccup) / before.seen().elapsed) - real(home);
  if (expected < fewest_expected) return false;
  const double shortfall = std::log(expected / real(raw.ended() + 1));
  return shortfall >
         large_move + clearly * std::sqrt(before.variance() + before.noise() / expected);
}

// The tasks that have not ended are evidence too, so it counts for more samples than did.
measurement visit::unfiltered(const measurement& before) const {
  const double tasks = real(raw.ended() + 1);
  const double weight = before.timed().work / before.samples();
  return measurement({.seen = raw,
                      .timed = {.succeeded = std::max<std::uint64_t>(raw.ended() + 1,
                                                                     before.timed().succeeded / 2),
                                .work = tasks * weight},
                      .time = raw.busy,
                      .noise = before.expected_noise()});
}

bool turns_away(const measurement& smaller, const measurement& larger, double size) {
  if (!larger.fails_steadily() || !slowdown::between(smaller, larger).by_failures) return false;
  const auto share = [](const observation& seen) { return real(seen.failed) / real(seen.ended()); };
  const double excess = share(larger.seen());
  const double left = std::max(0.0, 1 - (1 - excess) * std::exp(size));
  return share(smaller.seen()) <= std::lerp(left, excess, stray_failures);
}

double comparison::usual_drift() const {
  std::vector<double> sorted(drifts_.begin(), drifts_.end());
  std::ranges::sort(sorted);
  return sorted.empty() ? first_drift * first_drift : std::max(0.0, sorted[sorted.size() / 2]);
}

slowdown comparison::between(const measurement& smaller, const measurement& larger,
                             double share) const {
  slowdown found = slowdown::between(smaller, larger);
  found.variance += share * usual_drift();
  return found;
}

slowdown comparison::around(const measurement& before, const measurement& probe,
                            const measurement& after, bool rise) {
  const slowdown drift = slowdown::between(before, after);
  const slowdown first = slowdown::between(before, probe, 0);
  const slowdown second = slowdown::between(after, probe, 0);  // NOLINT(*-call-argument)
  slowdown found{.value = (first.value + second.value) / (rise ? 2 : -2),
                 .variance = (first.variance + second.variance) / 2 -
                             (before.variance() + after.variance()) / 4,
                 .by_failures = first.by_failures && second.by_failures};
  // More load never makes work quicker, so that is a change too.
  const double impossible = std::min(0.0, found.at_most(1));
  drifts_.push_back(
      std::max(drift.value * drift.value - 2 * drift.variance, 2 * impossible * impossible));
  if (real(drifts_.size()) > drift_memory) drifts_.pop_front();
  found.variance += drift_error * std::max(drifts_.back(), usual_drift());
  return found;
}

}  // namespace flyball::detail

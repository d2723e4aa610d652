#include "control/change_detector.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;

void change_detector::load_moved(double factor) {
  slack_ += std::abs(std::log(factor));
  suspect_ = {};
  shape_ = {};
  if (std::abs(std::log(factor)) > large_move) least_spread_ = windows_ = 0;
}

change change_detector::add(const batch& next) {
  last_ = measurement(next);
  suspect_ += last_;
  const change in_durations = check_durations(next);
  return std::max(check_throughput(), in_durations);
}

change change_detector::check_throughput() {
  if (suspect_.empty()) return change::none;
  if (reference_.empty()) {
    reference_ = std::exchange(suspect_, {});
    return change::none;
  }
  const slowdown shift = slowdown::between(reference_, suspect_);
  // The suspect's own scatter would hide the change that caused it.
  const double error = std::sqrt(std::max(0.0, shift.variance - suspect_.variance()) +
                                 reference_.noise() / suspect_.samples());
  const double size = std::abs(shift.value) - slack_;
  const double least = std::log1p(significant_);
  if (size > std::max(least, least / 2 + beyond_doubt * error)) {
    if (suspect_.batches() < 2 || suspect_.seen().elapsed < shortest_change) return change::none;
    // Its first batches may be from before the change.
    const double since =
        last_.empty() ? size : std::abs(last_.log_time() - reference_.log_time()) - slack_;
    reference_ = suspect_ = {};
    slack_ = 0;
    return std::max(size, since) > std::log(drastic_change) ? change::drastic : change::throughput;
  }
  if (2 * size < least + error || real(suspect_.batches()) > 2 * noise_memory) {
    if (std::exchange(slack_, 0) > 0) reference_ = {};
    // The reference stops growing, or it would follow a slow drift.
    if (real(reference_.batches()) < 2 * noise_memory) reference_ += suspect_;
    suspect_ = {};
  }
  return change::none;
}

// At a fixed load the mean duration mirrors throughput and adds nothing. The spread does: queueing
// in place of service makes durations more alike.
change change_detector::check_durations(const batch& next) {
  shape_ += next.timed;
  if (real(shape_.succeeded) < spread_samples || shape_.elapsed < shortest_change)
    return change::none;
  const observation shape = std::exchange(shape_, {});
  const double now = spread(shape) + jitter;
  const bool narrow = now * drastic_spread < least_spread_ &&
                      shape.success_time > shortest_timed * real(shape.succeeded);
  // Stalls widen the spread for a while, so it is the narrowest that counts, twice in a row.
  if (narrow && !std::exchange(narrowed_, true)) return change::none;
  narrowed_ = false;
  least_spread_ = least_spread_ > 0 ? std::min(now, (1 + 1 / noise_memory) * least_spread_) : now;
  return ++windows_ > spread_windows && narrow ? change::durations : change::none;
}

}  // namespace flyball::detail

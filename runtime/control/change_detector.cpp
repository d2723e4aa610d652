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
}

change change_detector::add(const batch& next) {
  const measurement last(next);
  suspect_ += last;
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
        last.empty() ? size : std::abs(last.log_time() - reference_.log_time()) - slack_;
    reference_ = suspect_ = {};
    slack_ = 0;
    if (std::max(size, since) > std::log(drastic_change)) return change::drastic;
    return shift.value < 0 ? change::quicker : change::slower;
  }
  if (2 * size < least + error || real(suspect_.batches()) > 2 * noise_memory) {
    if (std::exchange(slack_, 0) > 0) reference_ = {};
    // The reference stops growing, or it would follow a slow drift.
    if (real(reference_.batches()) < 2 * noise_memory) reference_ += suspect_;
    suspect_ = {};
  }
  return change::none;
}

}  // namespace flyball::detail

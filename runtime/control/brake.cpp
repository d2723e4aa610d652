#include "control/brake.hpp"

#include <algorithm>
#include <chrono>

#include "control/measurement.hpp"
#include "control/meter.hpp"

namespace flyball::detail {
namespace {

// Past this the failures are likely in the input, and pacing would only drag the batch out.
seconds longest_pacing(const observation& usual) {
  constexpr double durations = 20;
  return std::max<seconds>(std::chrono::seconds(5),
                           durations * usual.success_time / static_cast<double>(usual.succeeded));
}

}  // namespace

bool failures_predate(const observation& window, seconds age) {
  return window.failed > 0 && age < window.failure_time / static_cast<double>(window.failed);
}

brake::brake(std::size_t size, std::size_t least, const observation& usual)
    : surge_size_(size), least_(least), limit_(std::max(least, size / 2)), usual_(usual) {}

bool brake::paces() const {
  return limit_ == least_ && window_.succeeded == 0 && usual_.succeeded > 0 &&
         age_ < longest_pacing(usual_);
}

brake::action brake::add(const observation& seen) {
  // So many in a row are no chance, given that failures were few.
  constexpr std::uint64_t outage_failures = 2;
  constexpr std::uint64_t least_successes = 6;

  window_ += seen;
  since_cut_ += seen.elapsed;
  age_ += seen.elapsed;
  pace_ = seconds(0);
  if (draining(seen, limit_) || failures_predate(window_, since_cut_ - seen.elapsed)) window_ = {};
  if (limit_ > least_ && fails_more(usual_, window_)) {
    limit_ = std::max(least_, limit_ / (window_.succeeded == 0 ? 4 : 2));
    window_ = {};
    since_cut_ = seconds(0);
    return action::tightened;
  }
  // A success that is followed by failures was a straggler.
  if (limit_ == least_ && window_.succeeded <= limit_ && seen.succeeded == 0 && seen.failed > 0) {
    window_.succeeded = 0;
    outage_ = outage_ || window_.failed >= outage_failures;
  }
  if (seen.failed > 0 && paces()) {
    // Ever more slowly, but a recovery is still noticed within a few durations.
    constexpr double slowest = 4;
    const seconds duration = usual_.success_time / static_cast<double>(usual_.succeeded);
    pace_ = std::max(std::clamp(age_ / 10, duration, slowest * duration) -
                         seen.failure_time / static_cast<double>(seen.failed),
                     seconds(0));
  }
  // The tasks in flight at the cut can account for `limit_` successes and no more.
  const std::uint64_t needed =
      outage_ ? limit_ + 1 : std::max<std::uint64_t>(2 * limit_, least_successes);
  return window_.succeeded >= needed ? action::released : action::none;
}

}  // namespace flyball::detail

#include "control/brake.hpp"

#include <algorithm>
#include <chrono>

#include "control/measurement.hpp"
#include "control/meter.hpp"

namespace flyball::detail {
namespace {

constexpr std::uint64_t least_successes = 6;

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

brake::brake(std::size_t size, std::size_t least, const observation& usual,
             const observation& surge)
    : surge_size_(size),
      least_(least),
      limit_(std::max(least, size / 2)),
      usual_(usual),
      telling_(std::max(4 * surge.succeeded / std::max<std::uint64_t>(surge.failed, 1),
                        least_successes)) {}

bool brake::paces() const {
  return limit_ == least_ && window_.succeeded == 0 && usual_.succeeded > 0 &&
         age_ < longest_pacing(usual_);
}

brake::action brake::add(const observation& seen) {
  // So many in a row are no chance, given that failures were few.
  constexpr std::uint64_t outage_failures = 3;

  window_ += seen;
  since_cut_ += seen.elapsed;
  age_ += seen.elapsed;
  pace_ = seconds(0);
  if (draining(seen, limit_) || failures_predate(window_, since_cut_ - seen.elapsed)) window_ = {};
  if (limit_ > least_ && fails_more(usual_, window_)) {
    const bool total = window_.succeeded == 0;
    if (total) telling_ = least_successes;
    limit_ = std::max(least_, limit_ / (total ? 4 : 2));
    window_ = {};
    since_cut_ = seconds(0);
    return action::tightened;
  }
  if (limit_ == least_ && !draining(seen, limit_)) {
    failed_alone_ = failed_alone_ || window_.failed > 0;
    mixed_ = mixed_ || (seen.failed > 0 && window_.succeeded > limit_);
    failure_run_ = seen.succeeded > 0 ? 0 : failure_run_ + seen.failed;
    if (failure_run_ >= outage_failures) {
      window_.succeeded = 0;
      outage_ = true;
    }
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
  constexpr std::uint64_t most_rounds = 12;
  const std::uint64_t needed =
      outage_ ? limit_ + 1 : std::clamp<std::uint64_t>(telling_, 2 * limit_, most_rounds * limit_);
  constexpr double suspicious = 2;
  const bool clean = limit_ == least_ || failure_evidence(usual_, window_) < suspicious;
  return clean && window_.succeeded >= needed ? action::released : action::none;
}

}  // namespace flyball::detail

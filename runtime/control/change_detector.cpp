#include "control/change_detector.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

// Long enough to be precise, short enough that a drift within it is small.
constexpr std::size_t stretch_batches = 128;

}  // namespace

change change_detector::add(const batch& next) {
  suspect_.add(next);
  const change in_durations = check_durations(next);
  return std::max(check_throughput(), in_durations);
}

change change_detector::check_throughput() {
  constexpr double standard_errors = 4.5;  // asked after every batch, for days
  constexpr double drastic_ratio = 1.4;

  if (reference_.batches() < 3) {
    accept_suspect();
    return change::none;
  }
  const double shift = std::abs(difference::between(reference_, suspect_).gain);
  const double significant = std::log1p(significant_);
  // The suspect's own scatter would hide the change that caused it.
  const double error =
      std::sqrt(reference_.variance() + reference_.noise() / std::max(suspect_.samples(), 1.0));
  doubts_ = shift > std::log(drastic_ratio) + error;
  if (suspect_.batches() >= 2 && shift > significant &&
      shift > significant / 2 + standard_errors * error) {
    if (shift <= std::log(drastic_ratio)) return change::throughput;
    const double beyond_hiccup = 1 - hiccup / suspect_.seen().elapsed;
    return std::exp(shift) * beyond_hiccup > drastic_ratio || suspect_.batches() >= stretch_batches
               ? change::drastic
               : change::none;
  }
  if (shift < significant / 2 + error / 2 || suspect_.batches() >= stretch_batches) {
    accept_suspect();
  }
  return change::none;
}

// At a fixed size the mean duration mirrors throughput and adds nothing. The spread does: queueing
// in place of service makes durations more alike.
change change_detector::check_durations(const batch& next) {
  constexpr std::uint64_t enough = 400;
  constexpr double jitter = 0.05;
  constexpr double significant_ratio = 2.5;

  shape_ += next.seen;
  if (shape_.succeeded < enough) return change::none;
  // Shorter tasks are timed in runs, and their spread is the machine's.
  const bool timed = shape_.success_time > 100us * static_cast<double>(shape_.succeeded);
  const double ratio = (spread(shape_) + jitter) / (spread(reference_.seen()) + jitter);
  shape_ = {};
  const bool changed = timed && reference_.seen().succeeded >= enough &&
                       std::abs(std::log(ratio)) > std::log(significant_ratio);
  return changed ? change::durations : change::none;
}

void change_detector::accept_suspect() {
  if (reference_.batches() < stretch_batches) reference_ += suspect_;
  growing_ += suspect_;
  suspect_ = {};
  if (growing_.batches() >= stretch_batches) {
    recent_ = growing_;
    growing_ = {};
  }
}

}  // namespace flyball::detail

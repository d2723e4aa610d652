#include "scheduler/overshoot_log.hpp"

#include <algorithm>
#include <chrono>

namespace flyball::detail {
namespace {

// Failures that the controller lets pass for this long are not refusals.
constexpr std::chrono::seconds longest_surge{1};

}  // namespace

// Fewer successes in a row are common among items of which many are bad. The first climb may
// overshoot a small service before there have been so many.
std::uint64_t overshoot_log::clean_enough() const { return has_failed_ ? 16 : 4; }

void overshoot_log::add(clock::time_point now, const observation& seen, bool answered) {
  constexpr std::size_t remembered = 256;
  const auto ticks = [](seconds time) { return std::chrono::ceil<clock::duration>(time); };
  const std::lock_guard guard(mutex_);
  looked_at_ = now;
  if (surge_began_ && now - *surge_began_ > longest_surge) surge_began_.reset();
  if (seen.failed == 0) {
    clean_ += seen.succeeded;
    if (clean_ >= clean_enough()) surge_began_.reset();
    return;
  }
  if (!surge_began_ && clean_ + seen.succeeded / seen.failed >= clean_enough())
    surge_began_ = now - ticks(seen.elapsed);
  clean_ = 0;
  has_failed_ = true;
  if (!surge_began_ || !answered) return;
  // The tasks that are still running began under the old load, and must reach their stream too.
  const seconds stragglers =
      2 * seen.failure_time / static_cast<double>(seen.failed) + std::chrono::milliseconds(5);
  if (latest_.size() == remembered) latest_.pop_front();
  latest_.push_back({.from = *surge_began_, .to = now + ticks(stragglers)});
  surge_began_.reset();
}

overshoot_log::blame overshoot_log::judge(clock::time_point failed_at) const {
  const std::lock_guard guard(mutex_);
  const auto covers = [&](overshoot one) { return one.from <= failed_at && failed_at <= one.to; };
  if (std::ranges::any_of(latest_, covers)) return blame::yes;
  const bool unseen = failed_at > looked_at_ && failed_at - looked_at_ < longest_surge;
  return (unseen && clean_ >= clean_enough()) || (surge_began_ && failed_at >= *surge_began_)
             ? blame::perhaps
             : blame::no;
}

}  // namespace flyball::detail

#include "destinations/shared_limit.hpp"

#include <algorithm>
#include <new>
#include <utility>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {
namespace {

constexpr std::size_t widest_narrow = 2;
constexpr std::size_t smallest_window = 32;
// They are coupled after two windows in which work took this many times as long as unloaded, and
// the next share of them took at least the last times as long. Independent ones queue by turns.
constexpr double long_shared_queue = 1.5;
constexpr double nearly_all = 0.8;
constexpr double some_queue = 1.2;

}  // namespace

shared_limit::shared_limit(const tuning& parameters, std::size_t first, moment wall_offset)
    : parameters_(parameters),
      wall_offset_(wall_offset),
      tuned_(fresh(first > 0 ? first : widest_narrow, std::nullopt)) {}

void shared_limit::set_least(std::size_t least) {
  tuned_.control().set_bounds(least, destination_options().max_limit);
  least_ = least;
}

tuned_limit shared_limit::fresh(std::size_t first, std::optional<learned_state> start) const {
  return {{.min_limit = least_,
           .max_limit = destination_options().max_limit,
           .initial_limit = first,
           .tuning = parameters_,
           .warm_start = start},
          wall_offset_};
}

// One that has stopped answering loads nothing.
bool shared_limit::covers(const destination_entry& one, clock::time_point now) const {
  return one.limit() <= widest_narrow ||
         (coupled_ && now - one.quiet_since <= tuned_.control().stuck_after());
}

void shared_limit::look_if_due(bool wanted, clock::time_point now) {
  if (wanted && !has_room()) held_back_at_ = now;
  if (now < next_look()) return;
  tuned_.look_if_due(now);
  const seconds stuck_after = tuned_.control().stuck_after();
  const std::optional<learned_state> found = tuned_.control().learned();
  if (coupled_ && (now - held_back_at_ > stuck_after || (found && found->limit > refuted_at_))) {
    coupled_ = false;
    usual_ = std::max(inflation_, 1.0);
  }
  // As in a pool, work is stuck if it is very old and has been overtaken.
  while (!sharers_.empty() && now - sharers_.front().shared_since > stuck_after &&
         successes_ - sharers_.front().successes_then >= tuned_.running())
    set_share(sharers_.front(), 0, now);
}

void shared_limit::set_share(destination_entry& one, std::size_t share, clock::time_point now) {
  tuned_.set_running(tuned_.running() + share - one.shared, now);
  if (one.shared > 0) sharers_.erase(sharers_.iterator_to(one));
  if (share > 0) sharers_.push_back(one);
  one.shared = share;
  one.shared_since = now;
  one.successes_then = successes_;
}

void shared_limit::enter(destination_entry& one, clock::time_point now) {
  set_share(one, one.shared + 1, now);
}

bool shared_limit::leave(destination_entry& one, clock::time_point now) {
  if (one.shared == 0) return false;
  set_share(one, one.shared - 1, now);
  return true;
}

// One destination's failures must not slow the others.
void shared_limit::record(outcome result, seconds duration, double weight, clock::time_point now) {
  tuned_.record(result == outcome::success ? result : outcome::bad_item, duration, weight, now);
}

void shared_limit::note_success(destination_entry& one, seconds duration, std::size_t running,
                                clock::time_point now) {
  ++successes_;
  const seconds unloaded = one.climb.unloaded();
  if (unloaded == seconds(0)) return;
  ++open_.count;
  open_.time += duration;
  open_.unloaded += unloaded;
  if (std::exchange(one.window, windows_) != windows_) {
    ++open_.destinations;
    one.excess = seconds(0);
  }
  open_.queuing -= one.excess > seconds(0) ? 1U : 0U;
  one.excess += duration - some_queue * usual_ * unloaded;
  open_.queuing += one.excess > seconds(0) ? 1U : 0U;
  if (open_.count < std::max(smallest_window, 2 * running)) return;

  const window closed = std::exchange(open_, {});
  ++windows_;
  const seconds mean = closed.time / real(closed.count);
  quickest_ = std::min(quickest_, mean);
  inflation_ = closed.time / closed.unloaded;
  const bool all_queue = closed.destinations > 1 && inflation_ >= long_shared_queue * usual_ &&
                         real(closed.queuing) >= nearly_all * real(closed.destinations);
  if (!coupled_) usual_ = std::clamp(inflation_, 1.0, usual_);
  if (!std::exchange(all_queued_, all_queue) || !all_queue || coupled_) return;
  // Each one's idea of its unloaded duration has some of the others' queue in it.
  const double excess = std::clamp(mean / quickest_, inflation_, 2 * inflation_);
  try {
    const std::size_t covered = tuned_.running();
    tuned_ = fresh(1, learned_state{.limit = bounds{.most = running}.fit(real(running) / excess)});
    tuned_.set_running(covered, now);
    coupled_ = true;
    refuted_at_ = (running + tuned_.control().limit()) / 2;
    held_back_at_ = now;
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): the next window tries again
  }
}

}  // namespace flyball::detail

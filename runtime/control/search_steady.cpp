// The steady state, and when to leave it.
#include <algorithm>

#include "control/search.hpp"

namespace flyball::detail {

using enum control_state;
using enum decision_reason;

decision search::enter_steady(std::size_t size, decision_reason why) {
  if (errand_ == errand::survey || errand_ == errand::cycle) {
    rested_ = seconds(0);
    period_ = std::clamp(ledger_.cost(size, curve_.at(size)) / tuning_.exploration_budget,
                         tuning_.min_steady, tuning_.max_steady);
  }
  ledger_.clear();
  peeked_at_ = rested_;
  learned_ = {.limit = size, .wall = room_.wall()};
  return move(steady, size, why);
}

search::step search::in_steady(change noticed) {
  // A noisy machine can show small changes all day, so they may only overdraw the budget so far.
  constexpr double overdraft = 4;
  const bool affordable = !adaptive() || rested_ >= period_ / overdraft;
  if (noticed == change::drastic || (noticed == change::durations && affordable)) {
    room_.recall_wall(noticed == change::drastic ? 0 : room_.wall());
    return restart(size_, noticed == change::drastic ? throughput_changed : duration_changed,
                   false);
  }
  // After a small change the unloaded duration is still a good guide, and the only sign that the
  // change is another instance taking more.
  const bool changed = noticed == change::throughput && affordable;
  if (!changed && rested_ < period_) return adaptive() ? peek() : std::nullopt;
  room_.recall_wall(room_.wall());
  curve_.renew(size_, adaptive() && !changed ? detector_.recent() : measurement());
  errand_ = errand::cycle;
  flat_cuts_ = 0;
  return enter_base(size_, tuning_.base_cut, changed ? throughput_changed : period_over);
}

// Where nothing queues, added capacity would change nothing that can be seen from here. A step up
// costs no work, so it is tried far more often than a whole cycle.
search::step search::peek() {
  constexpr double rounds_between = 35;
  constexpr double little_queue = 1.2;

  const measurement recent = detector_.recent();
  if (recent.samples() == 0) return std::nullopt;
  const seconds round = recent.seen().busy / recent.samples();
  if (rested_ - peeked_at_ < std::max(2 * tuning_.min_steady, rounds_between * round)) {
    return std::nullopt;
  }
  if (gentle_wall_) room_.recall_wall(room_.wall());
  const std::size_t above = step_from(size_);
  if (above == size_ || curve_.inflation(size_) > little_queue) return review();
  curve_.forget(above, above);
  curve_.replace(size_, recent);
  errand_ = errand::peek;
  low_ = size_;
  high_ = above;
  return move(add_thread, above, period_over);
}

// The steady state has measured its size far better than the cycle could. See if the choice holds.
search::step search::review() {
  if (top_ == 0 || room_.computes(size_, curve_.at(size_))) return std::nullopt;
  errand_ = errand::review;
  high_ = top_;
  const std::size_t settled = state_ == steady ? size_ : 0;
  const decision made = enter_remove_thread();
  return made.state == steady && made.new_limit == settled ? step() : made;
}

}  // namespace flyball::detail

// The tuning cycle under tuning::epoch (section 3.3 of the paper). One of many instances that
// probes alone always gains, at the others' expense. So all cut in one slot of the wall clock and
// all add in the next, and each then takes its own part of the knee, by Little's law.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>

#include "control/search.hpp"

namespace flyball::detail {
namespace {

constexpr std::int64_t slots_per_epoch = 40;

}  // namespace

void search::read_clock(moment now) {
  const auto length = std::chrono::duration_cast<moment>(tuning_.epoch) / slots_per_epoch;
  const std::int64_t slot = now / length;
  new_slot_ = slot_ && slot != *slot_;
  if (new_slot_ && slot / slots_per_epoch != *slot_ / slots_per_epoch) epoch_began_ = slot;
  slot_ = slot;
}

search::step search::await_epoch(change noticed) {
  // Every instance sees a drastic change, so they are in step for that as well.
  woken_ = woken_ || noticed == change::drastic;
  if (!new_slot_ || (!woken_ && epoch_began_ != slot_)) return std::nullopt;
  room_.recall_wall(room_.wall());
  return begin_in_step(size_,
                       woken_ ? decision_reason::throughput_changed : decision_reason::period_over);
}

// A newcomer doubles until queues lengthen, and leaves the rest to the next epoch.
search::step search::start_alone() {
  constexpr double crowded = 1.25;
  if (!judge_.suffices(curve_.at(size_))) return std::nullopt;
  const double inflation = curve_.inflation(size_);
  low_ = paid_ = size_;
  high_ = room_.step_up(size_, curve_.at(size_), 1);
  if (inflation < crowded && high_ > size_) {
    return move(control_state::add_thread, high_, decision_reason::step_paid);
  }
  return enter_steady(room_.fit(real(size_) / std::max(inflation, 1.0)),
                      decision_reason::knee_estimated);
}

decision search::begin_in_step(std::size_t from, decision_reason why) {
  rounds_left_ = slots_per_epoch / 4;
  return cut_in_step(from, why);
}

decision search::cut_in_step(std::size_t from, decision_reason why) {
  woken_ = false;
  curve_ = {};
  paid_ = from;
  low_ = high_ = cut_from(from, tuning_.base_cut);
  return move(control_state::base, low_, why);
}

search::step search::in_step() {
  if (!new_slot_) return std::nullopt;
  if (state_ == control_state::base) {
    high_ = room_.step_up(paid_, curve_.at(low_), tuning_.growth_step);
    return move(control_state::add_thread, high_, decision_reason::base_measured);
  }
  // The square root allows for queues forming before the knee. It also favours small instances,
  // which pulls the shares together.
  const double gain = std::exp(difference::between(curve_.at(low_), curve_.at(high_)).gain);
  const double inflation = std::max(1.0, real(high_) / real(low_) / gain);
  const double own_part = real(high_) / inflation;
  const std::size_t size = std::min(high_, room_.fit(own_part + std::sqrt(own_part) / 2));
  room_.note_paid(paid_, size);

  // A knee outside the two sizes needs another round.
  constexpr double slack = 1.05;
  const bool further_up = inflation < slack && high_ > paid_;
  const bool further_down = 2 * size <= low_ + paid_ && size < paid_;
  if (--rounds_left_ > 0 && (further_up || further_down)) {
    return cut_in_step(size,
                       further_up ? decision_reason::step_paid : decision_reason::still_saturated);
  }
  rounds_left_ = 0;
  return enter_steady(size, decision_reason::knee_estimated);
}

}  // namespace flyball::detail

#include "control/agenda.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;
using enum decision_reason;

void agenda::advance(moment now, seconds elapsed, seconds round) {
  calendar_.advance(now, elapsed, round);
  since_change_ += elapsed;
  since_quicker_ += elapsed;
  rested_ += elapsed;
}

void agenda::note(change seen) {
  pending_ = std::max(pending_, seen);
  if (seen == change::none) return;
  // Ups and downs are no trend: other instances make those with their probes.
  if (seen == change::quicker && last_change_ != change::slower) since_quicker_ = seconds(0);
  last_change_ = seen;
}

bool agenda::work_gets_quicker() const { return since_quicker_ < trend_slots * slot_length(); }

void agenda::want_cuts() {
  cuts_ = cuts_after_change;
  extra_cuts_ = cuts_after_change;
}

void agenda::one_more_cut() {
  if (extra_cuts_-- > 0) cuts_ = std::max(cuts_, 1.0);
}

// Where changes keep coming and the right load stays, it is the input that varies.
bool agenda::heeds_changes() const {
  return since_change_ >=
         (std::pow(real(cycle_slots), idle_changes_) - 1) * seconds(cycle_slots * slot_length());
}

void agenda::heed_change() {
  pending_ = change::none;
  since_change_ = seconds(0);
  idle_changes_ = std::min(idle_changes_ + 1, most_idle_changes);
}

std::optional<plan> agenda::take_urgent() {
  if (pending_ != change::drastic || !heeds_changes()) return std::nullopt;
  heed_change();
  return plan{.why = throughput_changed, .after_change = true};
}

std::optional<plan> agenda::join_cut() {
  const std::optional<slot> now = calendar_.opening();
  if (!now || !calendar::allows_cut(*now) || now->start == last_taken_) return std::nullopt;
  last_taken_ = now->start;
  want_cuts();
  return plan{.first = now, .why = knee_estimated};
}

std::optional<plan> agenda::take_due() {
  const std::optional<slot> now = calendar_.opening();
  if (!now || now->start == last_taken_) return std::nullopt;
  std::optional<plan> due;
  const bool changed = pending_ != change::none && heeds_changes();
  // Probes that follow on one another have a slot at the home load between them.
  if (!changed && rested_ + slot_length() < min_steady_) return std::nullopt;
  if (calendar_.has_cycle(*now)) {
    idle_changes_ = std::max(0.0, idle_changes_ - 1);
    due = {.first = now};
  } else if (calendar::allows_cut(*now) && (changed || cuts_ > 0)) {
    due = {.step = false, .first = now, .why = changed ? throughput_changed : period_over};
  } else if (calendar::has_peek(*now) && cuts_ == 0) {
    due = {.cut = false, .first = now};
  }
  if (!due) return std::nullopt;
  last_taken_ = now->start;
  if (due->cut && changed) {
    heed_change();
    want_cuts();
  }
  if (due->cut) cuts_ = std::max(0.0, cuts_ - 1);
  return due;
}

}  // namespace flyball::detail

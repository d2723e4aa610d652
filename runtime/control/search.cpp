#include "control/search.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;
using enum decision_reason;

search::search(context& shared, const controller_options& options)
    : shared_(&shared),
      agenda_(shared.parameters),
      knee_(shared.parameters),
      detector_(shared.parameters.significant_change),
      load_(
          room().fit(real(options.warm_start ? options.warm_start->limit : options.initial_limit))),
      home_(load_),
      most_(room().most) {
  if (!options.warm_start) return;
  wall_ = options.warm_start->wall > load_ ? options.warm_start->wall : 0;
  phase_ = phase::before;
  knee_.reset(real(load_), wide_doubt);
}

control_state search::state() const {
  switch (phase_) {
    case phase::before:
    case phase::cut: return control_state::base;
    case phase::climbing:
    case phase::between: return control_state::add_thread;
    case phase::step_up: return control_state::max;
    case phase::after: return control_state::remove_thread;
    default: return control_state::steady;
  }
}

std::optional<decision> search::observe(const reading& next) {
  agenda_.advance(next.now, next.seen.elapsed, estimates().round());
  track_demand(next.seen);
  if (const step made = follow_processor()) return made;
  if (phase_ == phase::climbing) return in_climb(next);
  if (const step made = follow_changes(next)) return made;
  return phase_ == phase::resting ? at_rest(next) : in_cycle(next);
}

std::optional<decision> search::observe_capped(const reading& next, bool refused) {
  if (phase_ == phase::climbing) {
    reading held_back = next;
    held_back.full = false;  // the load that it offers is not being tried
    return in_climb(held_back);
  }
  recent_.clear();
  if (phase_ == phase::resting) return std::nullopt;
  if (refused && phase_ == phase::step_up) {
    wall_ = load_;
    return rest(home_, step_refused);
  }
  owes_survey_ = !plan_.first;
  return rest(home_, failures_surged);
}

std::optional<decision> search::bounds_moved() {
  const std::size_t home = room().fit(real(home_));
  const bool freed = home_ == std::exchange(most_, room().most) && room().most > home_;
  if (freed && computing_ && home_ < room().cores)
    return rest(room().fit(real(room().cores)), bounds_changed);
  if (freed && !computing_ && phase_ != phase::climbing)
    return start_climb(home, real(home), bounds_changed);
  if (home == home_ && room().fit(real(load_)) == load_) return std::nullopt;
  return phase_ == phase::climbing ? go(phase::climbing, home, bounds_changed)
                                   : rest(home, bounds_changed);
}

void search::adopt(std::size_t load) {
  if (phase_ != phase::climbing) climb_ = climb();
  phase_ = phase::climbing;
  computing_ = false;
  load_ = home_ = room().fit(real(load));
}

void search::track_demand(const observation& seen) {
  const seconds memory = std::max(hiccup, visit_rounds * estimates().round());
  const double ended = real(seen.ended());
  demand_count_ = demand_count_ * std::exp(-seen.elapsed / memory) + ended;
  if (ended == 0) return;
  demand_ =
      std::lerp(demand_, starved(seen, std::min(home_, load_)) ? 0 : 1, ended / demand_count_);
}

// Tasks that compute go straight to the cores. When they stop, the cores say nothing any more.
search::step search::follow_processor() {
  const bool used = std::exchange(used_processor_, estimates().uses_processor());
  const bool left_it = used && !used_processor_ && phase_ != phase::climbing;
  if (computing_ ? !estimates().computes() : left_it) {
    const std::size_t from = std::exchange(computing_, false) ? room().fit(2) : home_;
    wall_ = 0;
    return start_climb(std::min(home_, from), 0, duration_changed);
  }
  if (computing_ || !estimates().computes() || home_ > room().cores) return std::nullopt;
  // Tasks that compute alone but take turns at a lock in company get one try.
  const bool first_try = !has_computed_ && phase_ == phase::climbing;
  if (!first_try && !estimates().fills_cores()) return std::nullopt;
  computing_ = has_computed_ = true;
  const std::size_t cores = room().fit(real(room().cores));
  knee_.reset(real(cores), first_doubt);
  return rest(cores, cannot_grow);
}

search::step search::follow_changes(const reading& next) {
  // Timeouts that began during the climb have taken slots that it counted on.
  since_climb_ += next.seen.elapsed;
  if (next.timed_out > 0 && since_climb_ < estimates().failures().slow_failure() &&
      !climb_.saw_timeouts()) {
    decision made = start_climb(home_, 0, duration_changed);
    climb_.add(next, estimates());
    return made;
  }
  if (next.closed && load_ == home_ && demand_ >= demand_to_step && !computing_) {
    const change seen = detector_.add(*next.closed);
    if (seen != change::none) knee_.allow_change(real(home_), surprise_after_change);
    agenda_.note(seen);
  }
  const std::optional<plan> survey = agenda_.take_urgent();
  if (!survey) return std::nullopt;
  wall_ = 0;
  knee_.reset(real(home_), wide_doubt);
  crowding_.forget();
  last_cut_ = 0;
  cuts_deep_ = true;
  return start_survey(home_, *survey);
}

decision search::start_climb(std::size_t from, double carried, decision_reason why) {
  climb_ = climb(carried);
  run_ = {};
  awaits_round_ = from != load_;
  return go(phase::climbing, from, why);
}

search::step search::in_climb(const reading& next) {
  awaits_round_ = awaits_round_ && !estimates().settled();
  if (awaits_round_) return std::nullopt;
  climb_.add(next, estimates());
  visit_.measured = climb_.last_round();
  const bool at_bound = load_ == room().most && climb_.knee() >= full * real(load_);
  const bool out_of_cores = estimates().fills_cores() && climb_.knee() > 0;
  if (climb_.over() || at_bound || out_of_cores) return end_climb();

  const std::size_t wanted = room().fit(climb_.next_load(real(load_)));
  const bool half_idle = 2 * next.seen.busy < real(load_) * next.seen.elapsed;
  waits_out_cut_ = agenda_.in_cut_slot() && (waits_out_cut_ || climb_.queue_shrinks());
  if (wanted <= load_ || half_idle || waits_out_cut_) return std::nullopt;
  // A run may end before its first cycle does, and the next need not repeat the climb.
  learned_ = {.limit = room().fit(climb_.knee())};
  return go(phase::climbing, wanted, step_paid);
}

decision search::end_climb() {
  detector_ = change_detector(given().significant_change);
  since_climb_ = seconds(0);
  if (!climb_.over() && load_ == room().most) {
    knee_.reset(real(load_), wide_doubt);
    // A pool that began at its bound has compared nothing yet.
    if (!learned_) agenda_.want_cuts();
    return rest(load_, cannot_grow);
  }
  const double knee = std::max(climb_.knee(), 1.0);
  const double queue = climb_.collapsed() ? 0 : staffing * std::sqrt(knee) + round_up;
  const std::size_t home = std::min(load_, room().fit(knee + queue));
  knee_.reset(real(home), first_doubt);
  if (!climb_.collapsed()) {
    knee_.allow_above(real(home), stopped_too_soon);
  } else if (load_ > home) {
    wall_ = load_;
  }
  return start_survey(home, {.cut = climb_.collapsed(), .why = knee_estimated});
}

decision search::rest(std::size_t load, decision_reason why) {
  learned_ = {.limit = load, .wall = wall_};
  agenda_.start_rest();
  recent_.clear();
  if (load_ == home_) before_ = visit_.measured;
  if (load != home_) before_ = {};
  return go(phase::resting, load, why);
}

search::step search::at_rest(const reading& next) {
  if (demand_ < demand_to_step) {
    recent_.clear();
    before_ = {};
    return std::nullopt;
  }
  if (next.closed) {
    if (owes_survey_) return start_survey(home_, {.cut = false});
    recent_.push_back(*next.closed);
    seconds length{0};
    for (const batch& one : recent_) length += one.seen.elapsed;
    if (length > agenda_.slot_length() && recent_.size() > 2) recent_.pop_front();
  }
  // Straight after another probe, its last visit is this one's first.
  measurement home = recent_.size() < 2 ? before_ : measurement();
  for (const batch& one : recent_) home += measurement(one);
  if (crowding_.queues(home)) agenda_.want_cuts();
  const std::optional<plan> due = agenda_.take_due();
  if (!due) return std::nullopt;
  visit_ = {.measured = home};
  plan_ = *due;
  if (plan_.cut) return start_cut(plan_.why);
  // Only a whole cycle touches a wall again.
  const bool walled = wall_ > 0 && !room_below_wall(home_);
  if (walled || visit_.measured.empty() || step_load() == home_) return std::nullopt;
  return start_step(plan_.why);
}

decision search::go(phase next, std::size_t load, decision_reason why) {
  phase_ = next;
  decision made = decide(state(), load, why, visit_.measured);
  const decision compared = std::exchange(evidence_, {});
  made.compared_from = compared.compared_from;
  made.compared_to = compared.compared_to;
  made.gain = compared.gain;
  made.needed_gain = compared.needed_gain;

  if (load != load_) estimates().settle();
  visit_ = {};
  load_ = load;
  if (next != phase::cut && next != phase::step_up && load != home_) {
    detector_.load_moved(real(load) / real(home_));
    home_ = load;
  }
  return made;
}

}  // namespace flyball::detail

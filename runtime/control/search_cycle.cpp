// The probes of a tuning cycle: a cut and a step up, each between two visits to the home load. A
// slowdown of the probe's whole size means that throughput did not move, and none that it paid in
// full.
#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "control/constants.hpp"
#include "control/equations.hpp"
#include "control/search.hpp"

namespace flyball::detail {

using namespace constants;
using enum decision_reason;

decision search::start_survey(std::size_t home, const plan& probes) {
  plan_ = probes;
  owes_survey_ = false;
  return go(phase::before, home, probes.why);
}

decision search::start_cut(decision_reason why) {
  before_ = visit_.measured;
  const double kept = std::pow(1 - given().base_cut, std::exchange(cuts_deep_, false) ? 2 : 1);
  probed_ = room().fit(std::min(real(home_) * kept, real(home_) - 1));
  if (probed_ < home_ && demand_ >= demand_to_cut) return go(phase::cut, probed_, why);
  probed_ = 0;
  if (!plan_.step) return rest(home_, why);
  if (!plan_.first) return start_step(why);
  // The step up keeps its slot.
  plan_.first->start += plan_.first->length;
  return go(phase::between, home_, why);
}

decision search::start_step(decision_reason why) {
  before_ = visit_.measured;
  probed_ = step_load();
  return probed_ > home_ ? go(phase::step_up, probed_, why) : conclude(home_, cannot_grow);
}

std::size_t search::step_load() const {
  if ((computing_ || estimates().fills_cores()) && home_ >= room().cores) return home_;
  const double home = real(home_);
  double load =
      home * (1 + given().growth_step + std::min(step_widening / std::sqrt(home), widest_widening));
  if (wall_ > home_)
    load = std::min(load, std::max((home + real(wall_)) / 2, home * (1 + wall_margin)));
  return room().fit(std::max(load, home + 1));
}

bool search::room_below_wall(std::size_t load) const {
  return wall_ > load + 1 && real(wall_) > (1 + 2 * wall_margin) * real(load);
}

double search::probe_size() const { return std::abs(std::log(real(probed_) / real(home_))); }

// In step, the others' probes may have been larger than this one.
double search::harmful() const {
  const double size = probe_size();
  const double widest_step = std::log1p(given().growth_step + widest_widening);
  const double theirs = probed_ > home_ ? std::min(2 * size, widest_step) : 2 * size;
  return (plan_.first && wall_ == 0 ? std::max(size, theirs) : size) - std::log(given().keep);
}

search::step search::in_cycle(const reading& next) {
  visit_.add(next);
  if (demand_ < demand_to_step || (visit_.measured.empty() && visit_.measured.batches() > 1)) {
    owes_survey_ = !plan_.first;
    return rest(home_, cannot_grow);
  }
  if (const step made = join_others()) return made;
  if (phase_ == phase::step_up && visit_.collapsed(before_, home_)) {
    visit_.measured = visit_.unfiltered(before_);
  } else if (!visit_is_over(next.now)) {
    return std::nullopt;
  }
  if (load_ == home_) crowding_.add(visit_.measured, home_);
  if (plan_.first) plan_.first->start += plan_.first->length;
  switch (phase_) {
    case phase::before: return after_first_visit();
    case phase::cut: return after_cut();
    case phase::between: return probed_ > 0 ? judge_cut() : start_step(base_measured);
    case phase::step_up:
      if (visit_.most_running <= real(home_)) return conclude(home_, cannot_grow);
      probe_ = visit_.measured;
      return go(phase::after, home_, peak_measured);
    default: return judge_step();
  }
}

// It is in the survey that follows its climb.
bool search::is_newcomer() const {
  return !plan_.first && plan_.why == knee_estimated && wall_ == 0;
}

// A newcomer that may be in others' queue breaks off its survey to take part in their cut.
search::step search::join_others() {
  if (!is_newcomer() || phase_ == phase::cut) return std::nullopt;
  const measurement home = load_ == home_ && !visit_.measured.empty() ? visit_.measured : before_;
  if (home.empty() || home.deviation() >= fairly_alike) return std::nullopt;
  const std::optional<plan> cut = agenda_.join_cut();
  if (!cut) return std::nullopt;
  visit_.measured = home;
  plan_ = *cut;
  return start_cut(period_over);
}

// In step with the clock a visit lasts its slot, and otherwise until it has the samples of Eq. 23.
bool search::visit_is_over(moment now) const {
  const measurement& measured = visit_.measured;
  if (measured.empty()) return false;
  if (plan_.first) return now >= plan_.first->end();
  const seconds length = measured.seen().elapsed;
  const seconds longest = visit_rounds * estimates().round() / (phase_ == phase::before ? 2 : 1);
  if (length >= std::max(longest, longest_visit)) return true;
  if (length < hiccup || (measured.batches() < 2 && length < longest)) return false;
  const bool for_cut = phase_ == phase::before || phase_ == phase::cut;
  const double size = for_cut ? 1 / (1 - given().base_cut) - 1 : given().growth_step;
  const auto zone = indifference_zone::around(size * given().required_gain / given().growth_step,
                                              given().indifference);
  return measured.samples() >=
         worst_case_samples(measured.noise(), zone, normal_quantile(given().confidence));
}

// Unless there is a long queue, a climb is followed by the probe that costs no work, and the cut
// is left to the calendar.
decision search::after_first_visit() {
  if (plan_.why == knee_estimated && !plan_.cut) {
    plan_.cut = climb_.queues(visit_.measured);
    if (!plan_.cut) agenda_.want_cuts();
  }
  return plan_.cut ? start_cut(base_measured) : start_step(base_measured);
}

// Far out on a plateau or over a cliff, going back to make sure would cost more than a mistake.
// In a group, it would also spoil the others' comparisons. But tasks that are getting quicker make
// any cut look free.
decision search::after_cut() {
  probe_ = visit_.measured;
  if (before_.empty() || computing_) return go(phase::between, home_, base_measured);
  const slowdown found = comparison_.between(probe_, before_, plan_.first ? drift_in_step : 1);
  const double size = probe_size();
  const bool harmed = found.at_least(2) > harmful();
  const bool flat = !agenda_.work_gets_quicker() &&
                    found.value >= (plan_.first ? flat_in_step : flat_alone) * size &&
                    found.at_least(2) >= size * saturated && (probed_ > 1 || harmed);
  const bool gives_way =
      plan_.first && crowding_.in(before_) && found.at_least(1) > responsive * size;
  if (!flat && !gives_way) return go(phase::between, home_, base_measured);

  note_evidence(found);
  if (harmed) wall_ = home_;
  cuts_deep_ = !harmed && found.at_least(1) > flat_in_step * size;
  knee_.reset(real(probed_), first_doubt);
  detector_.load_moved(std::exp(found.value + size));
  agenda_.change_mattered();
  agenda_.want_cuts();
  home_ = probed_;
  const decision_reason why = harmed ? step_harmed : still_saturated;
  return plan_.first ? rest(home_, why) : start_cut(why);
}

// The slowdown from the smaller load to the larger.
slowdown search::compare() {
  if (before_.empty()) before_ = visit_.measured;
  const slowdown found = comparison_.around(before_, probe_, visit_.measured, probed_ > home_);
  note_evidence(found);
  const auto refused_beside = [&](const measurement& home) {
    return probed_ > home_ ? turns_away(home, probe_, probe_size())
                           : turns_away(probe_, home, probe_size());
  };
  if (refused_beside(before_) && refused_beside(visit_.measured))
    estimates().failures().blame_load();
  knee_.age();
  knee_.allow_change(real(home_), surprise);
  return found;
}

// Threads are whole numbers, so the required gain is scaled to the step really taken.
void search::note_evidence(const slowdown& found) {
  constexpr double beyond_telling = 10;  // keeps a gain over nothing finite
  const auto [smaller, larger] = std::minmax(home_, probed_);
  const double ratio = real(larger) / real(smaller);
  evidence_ = {.compared_from = smaller,
               .compared_to = larger,
               .gain = ratio * std::exp(-std::max(found.value, -beyond_telling)) - 1,
               .needed_gain = given().required_gain / given().growth_step * (ratio - 1)};
}

decision search::judge_cut() {
  const slowdown found = compare();
  const double size = probe_size();
  if (found.at_least(clearly) > harmful()) {
    wall_ = home_;
    knee_.reset(real(probed_), first_doubt);
    return conclude(probed_, step_harmed);
  }
  knee_.add(real(probed_), real(home_), found);
  last_cut_ = std::lerp(last_cut_, std::clamp(found.value / size, 0.0, 1.0), 0.5);

  // While a cut shortens some queue, others may not have joined in yet.
  if (found.value < responsive * size) {
    if (found.at_most(1) < responsive * size) crowding_.forget();
    crowding_.add(visit_.measured, home_);
    agenda_.enough_cuts();
  } else if (crowding_.in(visit_.measured)) {
    agenda_.change_mattered();
    agenda_.want_cuts();
    if (plan_.first && crowding_.queues(visit_.measured)) {
      knee_.reset(real(probed_), first_doubt);
      return rest(probed_, still_saturated);
    }
  } else if (found.at_least(0.5) > saturated * size) {
    agenda_.one_more_cut();
  }

  if (plan_.after_change && wall_ == 0 && found.value < responsive * size / 2) {
    return start_climb(home_, real(home_), step_paid);
  }
  const bool paid = evidence_.gain >= evidence_.needed_gain;
  // A cut to a single thread or two has too few samples to ask more of it.
  const bool few_paid = paid && real(home_) <= climb_extra;
  if (few_paid && !plan_.first) run_ = {.size = size};
  const bool all_step = plan_.first && plan_.why != knee_estimated;
  const bool goes_on = all_step || wall_ > 0 || found.value < responsive * size || few_paid;
  if (!plan_.step || !goes_on) return conclude(home_, paid ? step_paid : still_saturated);
  return start_step(paid ? step_paid : step_did_not_pay);
}

decision search::judge_step() {
  const slowdown found = compare();
  const double size = probe_size();
  const double harm = std::min(slowdown::between(before_, probe_).at_least(1.5),
                               slowdown::between(visit_.measured, probe_).at_least(1.5));
  if (harm > harmful()) {
    wall_ = probed_;
    return conclude(home_, found.by_failures ? step_refused : step_harmed);
  }
  if (probed_ >= wall_ && found.value < size) wall_ = 0;
  const bool paid = found.value < saturated * size && run_.goes_on(size, found.value);
  const bool again = paid && run_.size > 0 && run_.size + size >= telling_run;
  if (again) knee_.allow_above(real(home_), stopped_too_soon);
  knee_.add(real(home_), real(probed_), found);

  // A newcomer that probes alone gains at the others' expense. Their queue gives it away, as it
  // makes durations alike.
  const bool newcomer = is_newcomer();
  // Beside a competitor a cut shows a queue too, and then a step must pay as TCC has it.
  double allowed = last_cut_ > shared_queue ? 1 - given().required_gain / given().growth_step : 1;
  if (crowding_.in(visit_.measured)) allowed = responsive;
  if (newcomer) {
    const double deviation = visit_.measured.deviation();
    allowed = deviation > alike ? std::min(saturated, deviation - alike / 2)
                                : -std::numeric_limits<double>::infinity();
  }
  const bool may_rise = found.value < allowed * size;
  const bool counts = may_rise && wall_ == 0 && size > large_move;
  const bool in_full = counts && (again || found.value < responsive * size);
  // In a group, a climb by mistake is a grab. So it takes a sure estimate, or a run of such steps.
  run_ = counts && paid ? paid_run{run_.size + size, run_.slowdown + found.value} : paid_run{};
  const double doubt = plan_.first ? 1 - given().confidence : stopped_too_soon;
  if (in_full && knee_.enough(again ? even_odds : doubt) > real(probed_)) {
    return start_climb(probed_, real(home_), step_paid);
  }
  // Quick tasks have time for the cut before anyone misses them in the calendar's.
  if (newcomer && !plan_.cut && found.value > flat_in_step * size &&
      survey_rounds * estimates().round() < agenda_.slot_length()) {
    plan_ = {.step = false};
    return start_cut(step_did_not_pay);
  }
  return conclude(may_rise ? probed_ : home_,
                  knee_.enough(lean) > real(home_) ? throughput_lost : throughput_kept);
}

// Settles where the estimate says, but no higher than `highest`.
decision search::conclude(std::size_t highest, decision_reason why) {
  const double deepest = real(home_) * std::pow(1 - given().base_cut, 2);
  const double wanted = computing_ ? real(room().cores) : std::max(knee_.enough(lean), deepest);
  const std::size_t load = std::min(highest, room().fit(wanted + round_up));
  const double move = std::log(real(load) / real(home_));
  if (std::abs(move) > 2 * large_move) agenda_.change_mattered();
  if (move < -large_move) agenda_.want_cuts();
  const bool blocked = why == cannot_grow || computing_ || !room_below_wall(load);
  if (plan_.first || blocked || room().fit(wanted) <= load) return rest(load, why);

  // Halve the distance to the wall again.
  plan_ = {.cut = false, .why = why};
  if (load != load_) return go(phase::before, load, why);
  return start_step(why);
}

}  // namespace flyball::detail

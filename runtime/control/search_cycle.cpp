// One tuning cycle: base, add-thread, max, remove-thread.
#include <algorithm>
#include <cmath>
#include <utility>

#include "control/search.hpp"

namespace flyball::detail {

using enum control_state;
using enum decision_reason;

decision search::enter_base(std::size_t from, double cut, decision_reason why) {
  doubling_ = false;
  ledger_.clear();
  high_ = from;
  low_ = cut_from(from, cut);
  if (!adaptive()) {
    high_ = low_;
    return move(base, low_, why);
  }
  // A slightly smaller size that is already measured will do.
  low_ = curve_.nearest(low_, (3 * low_ + 3) / 4, low_).value_or(low_);
  return move(base, neediest(low_, high_), why);
}

// Cuts until the cut costs what a step up would have to gain: only there is growth sure to pay.
search::step search::in_base() {
  if (low_ == high_) {
    const bool doubling_hit_wall = doubling_ && room_.wall() != 0 && room_.wall() <= 2 * low_;
    doubling_ = doubling_ && !doubling_hit_wall;
    if (doubling_hit_wall && !room_.computes(low_, curve_.at(low_)))
      return enter_base(low_, tuning_.base_cut, base_measured);
    if (!doubling_ && !judge_.suffices(curve_.at(size_))) return std::nullopt;
    return enter_add_thread(low_, base_measured);
  }
  const verdict result = compare(low_, high_, step_gain(), rigour::brief);
  if (result == verdict::pending) return keep_measuring(low_, high_);
  if (result == verdict::gains) {
    doubling_ = errand_ == errand::survey && scales_fully();
    return enter_add_thread(high_, base_measured);
  }
  errand_ = errand::cycle;
  if (step_raised_failures()) room_.hit_wall(high_);
  // Far out on a plateau, cut twice as deep.
  flat_cuts_ = evidence_.gain < evidence_.needed_gain / 2 ? flat_cuts_ + 1 : 0;
  const double kept = std::pow(1 - tuning_.base_cut, flat_cuts_ > 2 ? 2 : 1);
  return enter_base(low_, 1 - kept, still_saturated);
}

decision search::enter_add_thread(std::size_t from, decision_reason why) {
  low_ = paid_ = from;
  high_ = step_from(from);
  if (high_ > low_) return move(add_thread, high_, why);
  const bool never_compared = doubling_ && !curve_.nearest(from, 0, from - 1);
  if (never_compared && !room_.computes(from, curve_.at(from)))
    return enter_base(from, tuning_.base_cut, cannot_grow);
  doubling_ = false;
  return move(max, from, cannot_grow);
}

search::step search::in_add_thread() {
  if (low_ == high_) return enter_add_thread(low_, base_measured);

  const double growth = real(high_) / real(low_) - 1;
  constexpr double cramped = 0.8;  // of an ordinary step, as beside a wall
  rigour wanted = rigour::confident;
  if (adaptive() && (errand_ == errand::peek || growth < cramped * tuning_.growth_step)) {
    wanted = rigour::brief;
  } else if (doubling_ && growth > 2 * tuning_.growth_step) {
    wanted = rigour::quick;
  }
  const verdict result = compare(low_, high_, step_gain(), wanted);
  if (result == verdict::pending) return keep_measuring(low_, high_);
  if (result == verdict::does_not_gain) return after_unpaid_step();

  if (errand_ == errand::peek) {
    errand_ = errand::cycle;
    curve_.forget(high_ + 1);
  }
  room_.note_paid(low_, high_);
  doubling_ = doubling_ || scales_fully();
  // A run may end before its first cycle does, and the next need not repeat the climb.
  if (doubling_ && (!learned_ || learned_->limit < high_)) {
    learned_ = {.limit = high_, .wall = room_.wall()};
  }
  return enter_add_thread(high_, step_paid);
}

decision search::after_unpaid_step() {
  if (step_raised_failures()) return undo_step(high_, step_refused);
  if (!adaptive()) {
    if (evidence_.gain >= 0) return move(max, high_, step_did_not_pay);
    high_ = low_;
    return move(max, low_, step_harmed);
  }
  if (errand_ == errand::peek) {
    const step next = review();
    return next ? *next : enter_steady(low_, step_did_not_pay);
  }

  // Below a known wall, a step from where nothing queues that gains little has likely gone up and
  // over the top. Elsewhere it takes a clear fall.
  constexpr double no_queue = 1.08;
  constexpr double clearly = 2.5;  // standard errors
  const auto [gain, error] = difference::between(curve_.at(low_), curve_.at(high_));
  const bool over_the_top =
      gain < 0 || (curve_.inflation(low_) < no_queue && evidence_.gain < evidence_.needed_gain / 2);
  const bool fell = gain + clearly * error < std::log(tuning_.keep) / 2;
  if (fell || (room_.wall() != 0 && over_the_top)) {
    const decision undone = undo_step(high_, step_harmed);
    gentle_wall_ = !fell;
    return undone;
  }
  if (!doubling_) return move(max, high_, step_did_not_pay);

  // A little above the knee, as queues begin before it.
  const double knee = curve_.threads_for(curve_.at(curve_.peak(high_)).throughput()) / tuning_.keep;
  return enter_base(std::min(room_.fit(knee), high_), tuning_.base_cut, knee_estimated);
}

// The comparison just decided gained nearly in proportion, and nothing is known beyond it.
bool search::scales_fully() const {
  constexpr double nearly_all = 0.8;
  return adaptive() && evidence_.gain >= nearly_all * (real(high_) / real(low_) - 1) &&
         high_ == curve_.largest() && room_.wall() == 0;
}

// Later samples can show that the base state stopped cutting too soon.
bool search::base_was_saturated() const {
  const std::size_t lowest = curve_.smallest();
  if (!adaptive() || lowest >= paid_ || 3 * lowest < paid_ ||
      room_.computes(paid_, curve_.at(paid_)))
    return false;
  const double needed = scaled_gain(lowest, paid_);
  const auto [gain, error] = difference::between(curve_.at(lowest), curve_.plateau(paid_, paid_));
  return gain + error < std::log1p(needed) && gain < std::log1p(needed / 3);
}

// The add rule stops where a step gains half of its size, which on a gentle curve is well short
// of the peak. Go on while that cannot be at a competitor's expense.
search::step search::in_max() {
  if (base_was_saturated()) {
    flat_cuts_ = 1;
    return enter_base(curve_.smallest(), tuning_.base_cut, still_saturated);
  }
  if (!judge_.suffices(curve_.at(high_))) return keep_measuring(high_, high_);
  if (adaptive() && low_ < high_) {
    const verdict result = compare(low_, high_, 1 / tuning_.keep - 1, rigour::bounded);
    if (result == verdict::pending) return keep_measuring(low_, high_);
    if (step_raised_failures()) return undo_step(high_, step_refused);
    // With more samples, the step may turn out to have paid after all.
    if (result == verdict::gains && evidence_.gain >= step_gain() &&
        real(step_from(high_)) <= curve_.friendly_bound(high_)) {
      evidence_.needed_gain = step_gain();
      doubling_ = scales_fully();
      return enter_add_thread(high_, step_paid);
    }
    const std::size_t next = step_from(high_);
    if (result == verdict::gains && next > high_ && real(high_) <= curve_.friendly_bound(low_)) {
      low_ = std::exchange(high_, next);
      return move(max, high_, step_paid);
    }
  }
  top_ = low_ == high_ ? 0 : high_;
  return enter_remove_thread();
}

decision search::enter_remove_thread() {
  low_ = room_.least() - 1;
  peak_ = curve_.peak(high_);
  if (!adaptive()) return next_removal(peak_measured);

  const double knee = curve_.threads_for(curve_.plateau(peak_, peak_).throughput());
  // With nothing saturated there is nothing to relieve.
  const bool unsaturated = top_ == 0 && knee >= tuning_.keep * real(peak_);
  if (unsaturated || room_.computes(peak_, curve_.at(peak_))) {
    return enter_steady(peak_, peak_measured);
  }
  // Theorem 1 allows one ordinary step past the last that paid.
  const double friendly = std::max({real(paid_) * (1 + tuning_.growth_step), real(paid_ + 1),
                                    std::floor(curve_.friendly_bound(paid_))});
  high_ = peak_ = std::min(peak_, room_.fit(friendly));
  // By Little's law, fewer threads than this cannot keep enough.
  low_ = std::min(room_.fit(std::ceil(tuning_.keep * knee)), high_) - 1;
  return next_removal(peak_measured);
}

// With few threads, one of them can be the difference between a saturated bottleneck and falling a
// little short. Short is better, when the figures leave no doubt.
bool search::one_too_many() const {
  constexpr double precise = 0.005;
  constexpr double too_near_the_peak = 0.02;
  constexpr double a_little_short = 0.04;
  if (curve_.at(low_).batches() == 0) return false;
  const auto fewer = difference::between(curve_.at(peak_), curve_.at(low_));
  const auto more = difference::between(curve_.at(peak_), curve_.at(high_));
  return fewer.error < precise && std::exp(more.gain) > tuning_.keep + too_near_the_peak &&
         std::exp(fewer.gain) > tuning_.keep - a_little_short;
}

decision search::next_removal(decision_reason why) {
  constexpr double resolution = 0.02;
  if (high_ - low_ <= 1 || real(high_ - low_) <= resolution * real(high_)) {
    return enter_steady(adaptive() && one_too_many() ? low_ : high_, why);
  }
  const std::size_t middle = std::min((low_ + high_ + 1) / 2, high_ - 1);
  candidate_ = adaptive() ? curve_.nearest(middle, low_ + 1, high_ - 1).value_or(middle)
                          : cut_from(high_, tuning_.removal_step);
  return move(remove_thread, candidate_, why);
}

search::step search::in_remove_thread() {
  const verdict result = compare(candidate_, peak_, 1 / tuning_.keep - 1, rigour::bounded);
  if (result == verdict::pending) return keep_measuring(candidate_, peak_);
  // Told from the peak down.
  std::swap(evidence_.compared_from, evidence_.compared_to);
  evidence_.gain = 1 / (1 + evidence_.gain) - 1;
  evidence_.needed_gain = tuning_.keep - 1;
  if (result == verdict::gains) {
    low_ = candidate_;
    return adaptive() ? next_removal(throughput_lost) : enter_steady(high_, throughput_lost);
  }
  // When a service thrashes, the peak itself moves down.
  peak_ = std::max(curve_.peak(peak_), candidate_);
  high_ = candidate_;
  return next_removal(throughput_kept);
}

}  // namespace flyball::detail

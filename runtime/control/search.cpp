#include "control/search.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace flyball::detail {

using enum control_state;
using enum decision_reason;

search::search(const tuning& parameters, const headroom& room)
    : tuning_(parameters),
      judge_(parameters),
      room_(room),
      detector_(parameters.significant_change, {}) {}

std::optional<std::size_t> search::retreat() const {
  const bool growing = state_ == add_thread || state_ == max;
  if (growing && size_ > low_ && adaptive()) return low_;
  return std::nullopt;
}

const measurement& search::baseline() const { return curve_.around(retreat().value_or(size_)); }

decision search::restart(std::size_t size, decision_reason why, bool doubling) {
  curve_ = {};
  detector_ = {tuning_.significant_change, {}};
  errand_ = why == period_over ? errand::cycle : errand::survey;
  flat_cuts_ = 0;
  rounds_left_ = 0;
  size = room_.fit(real(size));
  if (!doubling)
    return aligned() ? begin_in_step(size, why) : enter_base(size, tuning_.base_cut, why);
  doubling_ = adaptive();
  low_ = high_ = size;
  return move(base, size, why);
}

decision search::undo_step(std::size_t level, decision_reason why) {
  const std::size_t wall = std::max(level, low_ + 1);
  room_.hit_wall(wall);
  gentle_wall_ = false;
  curve_.forget(low_ + 1);
  errand_ = errand::cycle;
  rounds_left_ = 0;
  if (aligned()) return enter_steady(std::clamp(paid_, low_, wall - 1), why);
  high_ = low_;
  // One look at the old size lets the damage drain, and shows whether the step was to blame.
  return move(doubling_ ? base : add_thread, low_, why);
}

void search::spend(const observation& seen) {
  if (state_ == steady || errand_ == errand::peek || errand_ == errand::review) {
    rested_ += seen.elapsed;
  } else {
    ledger_.add(size_, seen);
  }
}

std::optional<decision> search::add(const batch& next, moment now) {
  if (aligned()) read_clock(now);
  curve_.add(size_, next);
  const change noticed = detector_.add(next);
  if (adaptive() && noticed != change::drastic && detector_.doubts()) return std::nullopt;
  if (state_ == steady) return aligned() ? await_epoch(noticed) : in_steady(noticed);
  if (aligned()) return rounds_left_ > 0 ? in_step() : start_alone();
  if (adaptive() && (noticed == change::drastic || curve_.contradicts(size_))) {
    room_.recall_wall(0);
    return restart(state_ == base ? high_ : size_, throughput_changed, false);
  }
  switch (state_) {
    case base: return in_base();
    case add_thread: return in_add_thread();
    case max: return in_max();
    default: return in_remove_thread();
  }
}

verdict search::compare(std::size_t smaller, std::size_t larger, double needed_gain,
                        rigour wanted) {
  // On the way down, other sizes have been measured that bear on these two.
  const bool descending = adaptive() && (state_ == base || state_ == remove_thread);
  const bool pool_lower =
      descending && state_ == remove_thread && judge_.suffices(curve_.at(smaller));
  const bool pool_upper = descending && judge_.suffices(curve_.at(larger));
  const measurement lower = pool_lower ? curve_.at_least(smaller) : curve_.at(smaller);
  const measurement upper = pool_upper ? curve_.plateau(larger, high_) : curve_.at(larger);

  const verdict result = judge_.decide(lower, upper, needed_gain, wanted, lean(smaller, wanted));
  if (result != verdict::pending) {
    constexpr double beyond_telling = 10;  // as a log: keeps a gain over nothing finite
    const double gain = difference::between(lower, upper).gain;
    evidence_.compared_from = smaller;
    evidence_.compared_to = larger;
    evidence_.gain = std::expm1(std::clamp(gain, -beyond_telling, beyond_telling));
    evidence_.needed_gain = needed_gain;
  }
  return result;
}

// Which way an undecided comparison goes, in standard errors. Too few threads cost throughput and
// too many cost latency, so it goes up while tasks hardly queue and down once they clearly do.
double search::lean(std::size_t smaller, rigour wanted) const {
  constexpr double likely_saturated = -0.5;
  constexpr double per_inflation = 8;
  if (errand_ == errand::peek || (state_ == base && flat_cuts_ > 0)) return likely_saturated;
  // With few threads, queues form well before the knee and one thread is much of the throughput.
  const double neutral_inflation = (wanted == rigour::brief ? 1.35 : 1.15) + 2 / real(smaller + 1);
  const double most = wanted == rigour::brief ? 1 : 0.75;
  return std::clamp(
      (neutral_inflation - curve_.inflation(smaller)) * per_inflation, -2.0,
      state_ == max || (state_ == base && errand_ == errand::survey) ? most / 2 : most);
}

bool search::step_raised_failures() const {
  return fails_more(curve_.at(low_).seen(), curve_.at(high_).seen());
}

std::size_t search::cut_from(std::size_t size, double cut) const {
  return room_.fit(std::min(real(size) * (1 - cut), real(size) - 1));
}

// Where few threads meet much noise, an ordinary step would take hundreds of rounds to judge, so
// it is widened until a few rounds, or a second or two, can show it.
std::size_t search::step_from(std::size_t size) const {
  constexpr double rounds = 8;
  constexpr seconds moment_or_two{1.5};
  constexpr double standard_errors = 7;

  const measurement& there = curve_.at(size);
  double share = doubling_ ? 1 : tuning_.growth_step;
  if (adaptive() && there.batches() > 0) {
    const double samples =
        std::max(rounds * real(size), there.samples() * (moment_or_two / there.seen().elapsed));
    share = std::clamp(standard_errors * std::sqrt(there.noise() / samples), share, 1.0);
  }
  return room_.step_up(size, there, share);
}

// Threads are whole numbers, so the required gain is scaled to the step really taken.
double search::scaled_gain(std::size_t smaller, std::size_t larger) const {
  return tuning_.required_gain / tuning_.growth_step * (real(larger) / real(smaller) - 1);
}

// Idle cores are nobody's loss: for tasks that compute, any gain will do.
double search::step_gain() const {
  if (adaptive() && room_.computes(high_, curve_.at(high_))) return 0;
  return scaled_gain(low_, high_);
}

std::size_t search::neediest(std::size_t smaller, std::size_t larger) const {
  const std::size_t other = size_ == smaller ? larger : smaller;
  const std::size_t here = size_ == smaller ? smaller : larger;
  if (!adaptive()) return judge_.suffices(curve_.at(smaller)) ? larger : smaller;
  if (!judge_.suffices(curve_.at(here))) return here;
  // Each move costs a round, so stay until the other size is clearly the less certain one.
  return curve_.at(here).batches() > 2 * curve_.at(other).batches() + 1 ? other : here;
}

search::step search::keep_measuring(std::size_t smaller, std::size_t larger) {
  const std::size_t wanted = neediest(smaller, larger);
  if (wanted == size_) return std::nullopt;
  return move(state_, wanted, more_evidence);
}

decision search::move(control_state state, std::size_t size, decision_reason why) {
  decision made = std::exchange(evidence_, {});
  const measurement& left = curve_.at(size_);
  made.state = state;
  made.reason = why;
  made.new_limit = size;
  made.throughput = left.throughput();
  made.throughput_error = left.throughput() * std::sqrt(left.variance());
  made.samples = left.seen().succeeded;
  if (size != size_ || state == steady) detector_ = {tuning_.significant_change, curve_.at(size)};
  state_ = state;
  size_ = size;
  return made;
}

}  // namespace flyball::detail

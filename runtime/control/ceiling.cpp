#include "control/ceiling.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "control/constants.hpp"

namespace flyball::detail {
namespace {

using namespace constants;

// Cache hits succeed whatever the service does.
double served_in(const observation& timed, seconds duration) {
  if (duration == seconds(0) || timed.success_time < negligible_time * duration) return 0;
  return std::min(real(timed.succeeded), std::ceil(2 * timed.success_time / duration));
}

// The time in which the service answers either way.
seconds round_of(const meter& estimates) {
  return std::max(estimates.duration(), estimates.failures().refusal_duration());
}

}  // namespace

double ceiling::tolerated(const meter& estimates) const {
  const bool gave_up = brake_.unanswered() > seconds(0) && unit_ < observation::instant;
  const bool slow = estimates.failures().slow_failure() > seconds(0) && level_ == none;
  return gave_up || slow || estimates.computes() ? refusal_burst + 2 * failures_
                                                 : tolerance_.credit();
}

ceiling::verdict ceiling::add(const reading& next, double load, const context& shared) {
  const seconds duration = shared.estimates.duration();
  const bool told = next.seen.overloaded > 0;
  verdict found{.served = served_in(next.timed, duration),
                .refusals = tolerance_.excess(next, load)};
  failures_ = std::max(real(next.seen.failed), failures_ / 2);
  brake_.watch(next, found.served, found.refusals, shared);
  if (duration == seconds(0)) {
    const double doublings = told ? 0 : -2 * brake_.unanswered() / shared.parameters.patience;
    unit_ = std::max(blind_hold * std::exp2(doublings), shared.estimates.failures().running_for());
    return found;
  }
  // What was learned from much longer tasks, or guessed before any success, does not apply.
  found.anew = std::exchange(blind_, false) || duration * other_work < unit_;
  // A look that comes after a long rest has the first tasks in it too.
  const bool was_idle = !next.full && idle_for_ + next.seen.elapsed > stale_ceiling;
  idle_for_ = next.full || next.seen.ended() > 0 ? seconds(0) : idle_for_ + next.seen.elapsed;
  if (found.anew || was_idle) lift();

  const bool by_rate = is_rate(level_, shared.room);
  if (!by_rate) unit_ = duration;
  if (level_ != none) follow(next, found.served, load, round_of(shared.estimates));
  if (level_ != none && episode_.fresh > 0) {
    trial_.reopened();
    if (const auto last = std::exchange(previous_, std::nullopt)) review(*last, shared);
  }

  if (level_ == none && (found.refusals > 0 || brake_.timing_out())) open(first_level_ = load);
  if (level_ == none) return found;
  const double failed = real(std::max(next.refused, next.seen.overloaded));
  trial_.add({.ended = real(next.seen.ended()), .failed = failed});
  episode_.failed += failed;
  if (found.refusals > 0) {
    note_refusals(found.refusals, load, by_rate, shared);
    if (next.seen.refused > 0) trial_.forget();
    if (const auto cleared = trial_.judge(std::max(load, episode_.carried - episode_.served))) {
      tolerance_.accept(*cleared);
      // Going all the way back at once would cost many items if the verdict is wrong.
      open(std::min(first_level_, std::max(level_, climb_gain * cleared->load)));
      return {.served = found.served, .acquitted = true};
    }
  }
  brake_.apply(next, found.refusals, load, level_, unit_, shared);
  return found;
}

void ceiling::note_refusals(double refusals, double load, bool by_rate, const context& shared) {
  dash_ = 0;
  level_ *= std::min(1.0, load / this->load());
  base_ = std::min(base_, level_);
  const bool over = episode_is_over(round_of(shared.estimates));
  if (over || episode_.refusals == 0) {
    // The failures that used up the credit must not be a reason to give more.
    const double drained =
        std::clamp(episode_.failed - episode_.refusals - refusals, 0.0, tolerance_.depth() - 1);
    trial_.strike(drained);
    episode_.failed -= drained;
  }
  if (over) end_episode(load, by_rate, shared);
  episode_.refusals += refusals;
  episode_.dry = episode_.dry || brake_.since_success() >= shared.estimates.duration();
  if (episode_.dry && episode_.fresh == 0) {
    episode_.shut = episode_.elapsed;
    trial_.shut(episode_.failed);
  }
}

void ceiling::follow(const reading& next, double served, double load, seconds round) {
  const observation& seen = next.seen;
  // Stragglers from before the surge do not show that the service takes tasks again.
  if (episode_.elapsed >= 2 * surge_rounds * round) episode_.carried = 0;
  if (episode_.elapsed >= fresh_rounds * round)
    episode_.fresh += std::clamp(episode_.served + served - episode_.carried, 0.0, served);
  episode_.served += served;
  // Time without input says nothing about what the service would have taken.
  const seconds elapsed =
      next.full ? seen.elapsed : std::min(seen.elapsed, next.held + seen.busy / load);
  episode_.busy += seen.busy;
  episode_.worked +=
      next.timed.success_time + (next.timed_out > 0 ? seen.failure_time : seconds(0));
  episode_.elapsed += elapsed;
  trial_.add({.elapsed = elapsed, .busy = next.timed.success_time, .served = served});
  if (dash_ > 0) {
    dash_ -= served;
    if (dash_ <= 0) lift();
    return;
  }
  if (brake_.factor() < 1) return;

  // As in TCP CUBIC: quickly to just below the rate, slowly past it, and then ever faster.
  const double progress = episode_.fresh / patience_;
  const double wanted = base_ * std::exp(margin_ / 2 * (1 + std::pow(2 * progress - 1, 3)));
  const double fastest =
      level_ * std::pow(1 + fastest_creep / std::max(level_, climb_extra), served);
  level_ = std::min({wanted, fastest, std::max(base_, 4 * load)});
  const bool forgotten = episode_.fresh > successes_per_refusal * episode_.refusals;
  if (forgotten && progress > 2 && level_ > 2 * load) lift();
}

void ceiling::lift() {
  level_ = none;
  rate_ = dash_ = dashed_after_ = 0;
  trial_.close();
  brake_.release();
}

// A surge is only over, or known to last, once tasks that began in it have succeeded.
bool ceiling::episode_is_over(seconds round) const {
  return episode_.fresh > 0 &&
         (4 * episode_.fresh >= episode_.refusals || episode_.elapsed >= surge_rounds * round);
}

// One surge may be an outage, which says nothing against this load.
void ceiling::open(double load) {
  base_ = level_ = load;
  margin_ = ceiling_margin;
  patience_ = std::max(1.0, load);
  rate_ = strikes_ = dash_ = 0;
  episode_ = {.carried = std::ceil(load)};
  previous_.reset();
  trial_.forget();
  trial_.surged(load);
  brake_.release();
}

void ceiling::end_episode(double load, bool by_rate, const context& shared) {
  // Busy time has refusals in it, and the tasks that ended may have begun earlier.
  episode_.busy = by_rate ? episode_.served * unit_
                          : std::min(episode_.busy, (1 + large_move) * episode_.worked);
  if (2 * episode_.served > successes_per_refusal * episode_.refusals) trial_.forget();
  trial_.surged(load);
  const bool long_run = episode_.dry && episode_.refusals >= refusal_burst;
  if (!long_run) tolerance_.reconsider(episode_.served);

  if (!by_rate && is_rate(episode_.mean_load(), shared.room))
    unit_ = std::max(episode_.busy / episode_.served, tiny_task);
  settle_below(shared);
  previous_ = std::exchange(episode_, {.carried = std::ceil(load)});
}

// The service has just reopened, some time after its last refusal. That shows whether the last
// episode was an outage, or longer than the period of a quota that returns all at once.
void ceiling::review(const episode& last, const context& shared) {
  const seconds duration = shared.estimates.duration();
  const seconds open_for = last.elapsed - last.shut;
  const seconds shortest = std::max(open_for + episode_.shut, duration);
  const seconds longest =
      last.dry ? std::max(shortest, open_for + episode_.elapsed - fresh_rounds * duration)
               : shortest;
  if (last.fresh > 2 && last.shut > outage_factor * shortest) {
    open(first_level_);
    return;
  }
  // Two outages look just like such a quota, until more gets through than came between them.
  const bool long_shut = last.shut > std::max(mostly * open_for, 2 * shared.parameters.patience);
  if (long_shut && last.fresh > 2 &&
      std::abs(last.served - dashed_after_) > large_move * last.served) {
    dashed_after_ = last.served;
    dash_ = 2 * last.served + first_level_;
    brake_.release();
  }
  const double taken = last.busy / longest;
  if (last.dry && taken > rate_) {
    const double refused_at = last.level * std::exp(-margin_);
    rate_ = std::max(rate_, std::min(std::lerp(rate_, taken, revision), refused_at));
    base_ = level_ = rate_ * std::exp(-margin_);
  }
}

void ceiling::settle_below(const context& shared) {
  const double taken = episode_.mean_load();
  const seconds patience = shared.parameters.patience;
  episode_.level = level_;
  first_level_ = std::max(first_level_, taken);
  strikes_ = level_ < rate_ ? std::min(strikes_ + 1, most_strikes) : 0;

  // A cap on connections refuses as soon as it is passed, so it lies above the episode's mean. A
  // quota's burst hides the excess, and then the mean is exact.
  const bool mostly_open = !episode_.dry || episode_.elapsed > mostly * episode_.shut;
  const bool maybe_cap = strikes_ == 0 && mostly_open && level_ < cap_within * taken;
  double found = maybe_cap ? std::min(std::midpoint(taken, level_), cap_above * taken) : taken;
  // An episode that was mostly spent creeping up from far too low a rate understates it too.
  if (rate_ > 0 && !episode_.dry && taken >= 1 && level_ > cap_within * rate_) {
    found = std::max(found, std::sqrt(taken * level_));
  }
  const double least =
      shared.room.least > 1 ? real(shared.room.least) : unit_ / (slowest_pace * patience);
  rate_ = std::max({std::min(level_, found), rate_ / steepest_fall, std::min(first_level_, least)});
  margin_ = ceiling_margin * std::pow(margin_growth, strikes_);
  base_ = level_ = rate_ * std::exp(-margin_);

  const seconds trusted_for = std::max(longest_trust * patience, 2 * episode_.elapsed);
  patience_ = std::min({std::max(trust_in_rate * (1 + episode_.fresh), 2 * patience_),
                        successes_per_refusal * std::max(episode_.refusals, 1.0),
                        std::max(shortest_creep, rate_ * trusted_for / unit_)});
  brake_.release();
  tolerance_.refill();
}

}  // namespace flyball::detail

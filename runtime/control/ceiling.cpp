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

}  // namespace

double ceiling::tolerated(const meter& estimates) const {
  const bool gave_up = brake_.unanswered() > seconds(0) && unit_ < observation::instant;
  const bool slow = estimates.slow_failure() > seconds(0) && level_ == none;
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
    unit_ =
        blind_hold * std::exp2(told ? 0 : -2 * brake_.unanswered() / shared.parameters.patience);
    return found;
  }
  // What was learned from much longer tasks, or guessed before any success, does not apply.
  found.anew = std::exchange(blind_, false) || duration * other_work < unit_;
  if (found.anew) lift();

  const bool by_rate = is_rate(level_, shared.room);
  if (!by_rate) unit_ = duration;
  if (level_ != none) follow(next, found.served, load, duration);
  if (level_ != none && episode_.fresh > 0) {
    const std::optional<episode> last = std::exchange(previous_, std::nullopt);
    if (last && review(*last, duration)) return {.served = found.served};
  }

  if (level_ == none && (found.refusals > 0 || brake_.timing_out())) open(load);
  if (level_ == none) return found;
  if (found.refusals > 0) {
    level_ *= std::min(1.0, load / this->load());
    base_ = std::min(base_, level_);
    if (episode_is_over(duration) && end_episode(load, by_rate, shared))
      return {.served = found.served};
    episode_.refusals += found.refusals;
    episode_.dry = episode_.dry || brake_.since_success() >= duration;
    if (episode_.dry && episode_.fresh == 0) episode_.shut = episode_.elapsed;
  }
  episode_.failed += real(std::max(next.refused, next.seen.overloaded));
  episode_.ended += real(next.seen.ended());
  brake_.apply(next, found.refusals, load, level_, unit_, shared);
  return found;
}

void ceiling::follow(const reading& next, double served, double load, seconds duration) {
  const observation& seen = next.seen;
  // Stragglers from before the surge do not show that the service takes tasks again.
  if (episode_.elapsed >= 2 * surge_rounds * duration) episode_.carried = 0;
  if (episode_.elapsed >= fresh_rounds * duration)
    episode_.fresh += std::clamp(episode_.served + served - episode_.carried, 0.0, served);
  episode_.served += served;
  episode_.busy +=
      std::max(seconds(0), seen.busy - (next.refused > 0 ? seen.failure_time : seconds(0)));
  // Time without input says nothing about what the service would have taken.
  episode_.elapsed +=
      next.full ? seen.elapsed : std::min(seen.elapsed, next.held + seen.busy / load);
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
  rate_ = 0;
  brake_.release();
}

// A surge is only over, or known to last, once tasks that began in it have succeeded.
bool ceiling::episode_is_over(seconds duration) const {
  return episode_.fresh > 0 &&
         (4 * episode_.fresh >= episode_.refusals || episode_.elapsed >= surge_rounds * duration);
}

// One surge may be an outage, which says nothing against this load.
void ceiling::open(double load) {
  first_level_ = base_ = level_ = load;
  margin_ = ceiling_margin;
  patience_ = std::max(1.0, load);
  rate_ = strikes_ = 0;
  episode_ = {.carried = std::ceil(load)};
  previous_.reset();
  trial_ = {};
  brake_.release();
}

bool ceiling::end_episode(double load, bool by_rate, const context& shared) {
  episode_.busy = std::max(by_rate ? episode_.served * unit_ : episode_.busy, tiny_task);
  if (trial_.load == 0 || 2 * episode_.served > successes_per_refusal * episode_.refusals)
    trial_ = {};
  trial_.ended += episode_.ended;
  trial_.failed += episode_.failed;
  if (episode_.dry) trial_.longest_run = std::max(trial_.longest_run, episode_.failed);
  // A quota that returns all at once is shut for no longer than its period.
  if (acquits(episode_, episode_.elapsed - std::min(episode_.shut, episode_.elapsed / 2)))
    return true;

  if (!by_rate && is_rate(episode_.mean_load(), shared.room))
    unit_ = episode_.busy / episode_.served;
  settle_below(shared);
  previous_ = std::exchange(episode_, {.carried = std::ceil(load)});
  return false;
}

// Such a quota is spent sooner at a higher load, so its rate shows only from one return to the
// next. The service has just reopened, some time after its last refusal.
bool ceiling::review(const episode& last, seconds duration) {
  const seconds open_for = last.elapsed - last.shut;
  const seconds shortest = std::max(open_for + episode_.shut, duration);
  const seconds longest =
      last.dry ? std::max(shortest, open_for + episode_.elapsed - fresh_rounds * duration)
               : shortest;
  if (last.fresh > 2 && last.shut > outage_factor * shortest) {
    open(first_level_);
    return true;
  }
  if (acquits(last, std::min(shortest, last.elapsed))) return true;

  const double taken = last.busy / longest;
  if (trial_.load == 0 && last.telling) {
    const double sure = last.served / (last.served + 1);
    // Only the first may have been shorter than such a quota's period.
    const seconds span = last.first ? longest : std::min(longest, last.elapsed);
    trial_.load = sure * last.busy / span;
    trial_.throughput = sure * last.served / span.count();
  }
  if (last.dry && taken > rate_) {
    const double refused_at = last.level * std::exp(-margin_);
    rate_ = std::max(rate_, std::min(std::lerp(rate_, taken, revision), refused_at));
    base_ = level_ = rate_ * std::exp(-margin_);
  }
  return false;
}

// The load falls when a queue drains, and the count when tasks grow, so both must have fallen.
// Counts may be off by one at each end, and a few failures may be chance.
bool ceiling::acquits(const episode& one, seconds shortest) {
  const double fall =
      std::pow(telling_fall, 1 + acquittals_ + telling_episode / std::max(trial_.failed, 1.0));
  const double throughput = (one.served + 2) / shortest.count();
  const double load = throughput * one.busy.count() / one.served;
  if (load >= fall * trial_.load || throughput >= fall * trial_.throughput) return false;

  // A wrong verdict loses items, so unless the fall was deep, at first only half are given up.
  ++acquittals_;
  const double share = (trial_.failed + 2 * std::sqrt(trial_.failed)) / trial_.ended;
  const double kept = std::min(std::exp2(-acquittals_), throughput / trial_.throughput);
  tolerance_.accept(std::min(share, 1 - kept), trial_.longest_run);
  open(first_level_);
  return true;
}

void ceiling::settle_below(const context& shared) {
  const double taken = episode_.mean_load();
  const seconds patience = shared.parameters.patience;
  // A short first episode holds mostly tasks from before the surge.
  const double rounds = episode_.elapsed / shared.estimates.duration();
  episode_.telling = rate_ > 0 || std::min(rounds, episode_.fresh) >= telling_episode;
  episode_.first = rate_ == 0;
  episode_.level = level_;
  first_level_ = std::max(first_level_, taken);
  strikes_ = level_ < rate_ ? std::min(strikes_ + 1, most_strikes) : 0;

  // A cap on connections refuses as soon as it is passed, so it lies above the episode's mean. A
  // quota's burst hides the excess, and then the mean is exact.
  const bool mostly_open = !episode_.dry || episode_.elapsed > telling_episode * episode_.shut;
  const bool maybe_cap = strikes_ == 0 && mostly_open && level_ < cap_within * taken;
  const double found =
      maybe_cap ? std::min(std::midpoint(taken, level_), cap_above * taken) : taken;
  const double least =
      shared.room.least > 1 ? real(shared.room.least) : unit_ / (slowest_pace * patience);
  rate_ = std::max({std::min(level_, found), rate_ / steepest_fall, std::min(first_level_, least)});
  margin_ = ceiling_margin * std::pow(margin_growth, strikes_);
  base_ = level_ = rate_ * std::exp(-margin_);

  const seconds trusted_for = std::max(longest_trust * patience, 2 * episode_.elapsed);
  patience_ = std::min({std::max(trust_in_rate * (1 + episode_.fresh), 2 * patience_),
                        successes_per_refusal * episode_.refusals,
                        std::max(telling_episode, rate_ * trusted_for / unit_)});
  brake_.release();
  tolerance_.refill();
}

}  // namespace flyball::detail

#include "control/climb.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;

climb::stretch& climb::stretch::operator+=(const stretch& later) {
  seen += later.seen;
  timed += later.timed;
  return *this;
}

// Slots that wait for timeouts go on filling after the bottleneck is full, so the climb then goes
// on for one timeout, with just enough of a queue to keep it full.
double climb::next_load(double load) const {
  const double offered = (inflated_ ? climb_step : climb_gain) * carried_ + climb_extra;
  const bool succeeding = !last_round_.empty() || since_success_ < timeouts_.length();
  return succeeding && parked_ + offered / climb_step >= load ? parked_ + offered : load;
}

bool climb::queues(const measurement& later) const {
  const measurement unloaded = measure(unloaded_);
  return !unloaded.empty() && slowdown::between(unloaded, later).at_least(1) > std::log(long_queue);
}

bool climb::queue_shrinks() const { return eased_ && std::sqrt(spread_) < alike; }

// The first tasks to end are the quickest, and may be far quicker than the usual. Nothing is judged
// against them until a round has ended.
bool climb::has_foot() const {
  return real(unloaded_.seen.ended()) >= std::max(unseen_tail, first_round_);
}

void climb::add(const reading& next, const meter& estimates) {
  if (first_round_ == 0 && next.seen.ended() > 0) first_round_ = next.seen.busy / next.seen.elapsed;
  const bool had_timeouts = timeouts_.seen();
  timeouts_.add(next, estimates, !inflated_);
  if (next.full) stalled_ += next.seen.elapsed;
  if (timeouts_.seen() && !had_timeouts) stalled_ = seconds(0);
  since_success_ = next.seen.succeeded > 0 ? seconds(0) : since_success_ + next.seen.elapsed;

  // The first tasks to end have turned out to be cache hits.
  if (estimates.drops_instants() && std::exchange(timed_instants_, false)) {
    window_.clear();
    unloaded_ = at_top_ = {};
  }
  timed_instants_ = timed_instants_ || next.timed.instants > 0;

  const seconds round = std::max(
      shortest_batch,
      timeouts_.seen() ? std::max(2 * estimates.duration(), timeouts_.length() / rises_per_timeout)
                       : estimates.round());
  // Until a task has ended, all of the time is part of the first round.
  const stretch recent = slide(next, estimates.round() > seconds(0) ? round : 2 * since_success_);
  if (next.seen.ended() == 0) {
    jammed_ = jams(recent, estimates);
  } else if (std::exchange(jammed_, false) && next.timed.succeeded > 0 && next.seen.failed == 0) {
    over_ = collapsed_ = true;
    return;
  }
  if (next.seen.ended() == 0 || recent.seen.elapsed < full * round) return;
  estimate_noise(recent, estimates);
  last_round_ = measure(recent);
  judge(recent, estimates.duration());
}

// Over a cliff nothing ends for a long time, and the few tasks that then do are too few for a test.
bool climb::jams(const stretch& recent, const meter& estimates) const {
  const auto served = [](const observation& seen) {
    return real(seen.succeeded - std::min(seen.succeeded, seen.instants));
  };
  const double count = served(unloaded_.seen) + served(recent.seen);
  if (timeouts_.seen() || !has_foot() || count == 0 || estimates.duration() <= slowest_hit)
    return false;
  const double doubt = 1 + unseen_tail / count / recent.running();
  return estimates.silence() > std::max(hiccup, drastic_change * doubt * estimates.duration());
}

climb::stretch climb::slide(const reading& next, seconds round) {
  stretch piece{.seen = next.seen, .timed = next.timed};
  piece.seen.failed -= next.refused + (timeouts_.seen() ? next.timed_out : 0);
  if (!window_.empty() && window_.back().seen.elapsed < round / (2 * looks_per_round)) {
    window_.back() += piece;
  } else {
    window_.push_back(piece);
  }
  stretch recent;
  auto first = window_.end();
  while (first != window_.begin() && recent.seen.elapsed < round) recent += *--first;
  std::for_each(window_.begin(), first, [&](const stretch& old) {
    const bool known = real(unloaded_.timed.succeeded) >=
                       std::min(noise_.time / (unloaded_error * unloaded_error), unloaded_samples);
    if (!has_foot() || (!known && !inflated_ && !failing_ && !far_slower(old, recent)))
      unloaded_ += old;
    at_top_ += old;
  });
  window_.erase(window_.begin(), first);
  return recent;
}

// Over a cliff, all tasks slow down before the unloaded duration is known. A few long ones hardly
// move the mean root.
bool climb::far_slower(stretch later, const stretch& latest) const {
  later += latest;
  const double count = real(unloaded_.timed.succeeded);
  if (unloaded_.timed.success_time <= slowest_hit * count || later.timed.succeeded == 0)
    return false;
  const seconds typical(std::pow(later.timed.root_time / real(later.timed.succeeded), 2));
  return typical >
         drastic_change * (1 + unseen_tail / count) * unloaded_.timed.success_time / count;
}

// While the load grows, the tasks that have ended are the quick ones. Busy time makes up for that,
// exactly so when durations are exponential.
measurement climb::measure(const stretch& tasks) const {
  const seconds ended = tasks.timed.success_time;
  const seconds busy = std::min(tasks.timed.busy, timeout_factor * ended);
  const double trust_in_busy = timeouts_.seen() ? 0 : std::min(1.0, spread_);
  return measurement({.seen = tasks.seen,
                      .timed = tasks.timed,
                      .time = ended + trust_in_busy * (busy - ended),
                      .noise = noise_});
}

// Until a few tasks have ended, or if the caller times none, their durations are taken to be
// exponential.
void climb::estimate_noise(const stretch& recent, const meter& estimates) {
  const double early = real(unloaded_.timed.succeeded);
  const double late = real(recent.timed.succeeded);
  const double failed = std::max(0.0, late - real(recent.seen.succeeded));
  spread_ = (early * spread(unloaded_.timed) + late * spread(recent.timed)) / (1 + early + late) +
            failure_spread * failed / std::max(late, 1.0);
  if (!estimates.knows_spread()) spread_ = 1;
  noise_ = {.time = spread_ + 1 / (1 + early) / (1 + early / unseen_tail),
            .failures = estimates.failure_noise()};
}

void climb::judge(const stretch& recent, seconds duration) {
  // Tasks that end in step must not count for more than were running.
  const double working =
      std::min(recent.timed.success_time / recent.seen.elapsed, recent.running());
  parked_ = std::min(recent.running() - working,
                     climb_gain * std::max(carried_, 1.0) * timeouts_.slots_per_worker(duration));
  const std::optional<double> inflated_by = inflation(recent, duration);
  if (!inflated_by) return;
  const double carried = working / *inflated_by;
  if (carried > climb_step * carried_) at_top_ = {};
  if (carried > std::sqrt(climb_step) * risen_to_) {
    risen_to_ = carried;
    stalled_at_ = recent.running();
    stalled_ = seconds(0);
  }
  carried_ = std::max(carried_, carried);
}

std::optional<double> climb::inflation(const stretch& recent, seconds duration) {
  const measurement unloaded = measure(unloaded_);
  if (unloaded.empty() || last_round_.empty()) return 1;
  const slowdown now = slowdown::between(unloaded, last_round_);
  eased_ = now.value < -eased && has_foot();
  const bool first_asked_nothing =
      unloaded_.timed.success_time < refusal_time * real(unloaded_.timed.succeeded) &&
      now.value > std::log(instant_factor);
  if (now.at_most(clearly) < -large_move || first_asked_nothing ||
      (unloaded_.seen.succeeded == 0 && recent.seen.succeeded > 0)) {
    unloaded_ = recent;  // the work has changed
    at_top_ = {};
    return std::nullopt;
  }

  // A run of bad items passes, so failures hold the load at first and count once they have lasted.
  const bool fails =
      !timeouts_.seen() && slowdown::between(unloaded, last_round_, failing_ ? 1 : 1.5).by_failures;
  if (std::exchange(failing_, fails) != fails) at_top_ = {};
  const double rounds_at_top = at_top_.seen.elapsed / recent.seen.elapsed;

  const stretch top = stretch(at_top_) += recent;
  const double deviation = std::sqrt(std::min(spread_, 1.0));
  const double bias = climb_bias * deviation * deviation;
  const double longer =
      (fails && rounds_at_top < lasting_rounds
           ? slowdown::in_time(unloaded, last_round_).at_least(2)
           : std::max(now.at_least(2), slowdown::between(unloaded, measure(top)).at_least(2))) -
      bias;
  const double allowed = climb_inflation + climb_inflation_per_deviation * deviation;
  const double by_chance = few_samples * std::min(deviation / varied, 1.0) /
                           real(std::min(unloaded_.timed.succeeded, top.timed.succeeded));
  inflated_ =
      inflated_ || (has_foot() && longer > allowed + by_chance && recent.running() >= carried_);

  if (timeouts_.seen()) {
    // More slots that bring neither successes nor a queue show that the timeouts are the load's.
    const bool offered_more =
        carried_ > climb_extra && recent.running() >= climb_step * stalled_at_;
    const bool fruitless = !inflated_ && stalled_ > visit_rounds * duration +
                                                        (offered_more ? 1 : 2) * timeouts_.length();
    over_ = fruitless || (inflated_ && stalled_ >= timeouts_.length());
    if (fruitless) parked_ = 0;
  } else if (inflated_) {
    over_ = true;
    collapsed_ = long_queue * recent.running() / std::exp(now.at_least(1)) < carried_;
    // The knee lags by a round, which matters as far as durations vary or the queue came suddenly.
    const double lag = 1 + climb_lag * std::sqrt(std::min(spread(recent.timed), 1.0)) +
                       sudden_lag * std::max(0.0, now.value - std::log(long_queue));
    // A caller that reports many rounds at once has shown no loads in between.
    const bool coarse = window_.size() == 1 && recent.seen.elapsed > visit_rounds * duration;
    const double shown = recent.running() / std::exp(now.value - bias);
    carried_ = std::max(carried_, coarse ? shown : std::min(shown, lag * carried_));
    return std::nullopt;
  } else if (fails ? rounds_at_top < lasting_rounds + 1
                   : rounds_at_top < 2 && now.at_least(1) - bias > allowed / 2) {
    return std::nullopt;  // a first sign, which is given time to pass
  }
  return std::exp(std::max(0.0, now.at_least(0.5) - bias));
}

}  // namespace flyball::detail

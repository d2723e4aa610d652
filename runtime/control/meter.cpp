#include "control/meter.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;

bool starved(const observation& seen, std::size_t limit) {
  return seen.busy < full * real(limit) * seen.elapsed;
}

void meter::recent_durations::add(seconds time, double roots, double count, std::size_t limit) {
  if (time <= seconds(0)) return;
  const double tasks = std::max(duration_memory, 2 * real(limit));
  const double kept = roots_ > 0 ? std::exp(-(time / typical() + count / long_memory) / tasks) : 0;
  time_ = kept * time_ + time;
  roots_ = kept * roots_ + roots;
}

seconds meter::recent_durations::typical() const {
  return seconds(roots_ > 0 ? std::pow(time_.count() / roots_, 2) : 0);
}

reading meter::add(moment now, const observation& seen, std::size_t limit, std::size_t cores) {
  reading made{.now = now,
               .seen = seen,
               .timed = {},
               .refused = 0,
               .timed_out = 0,
               .full = !starved(seen, limit),
               .held = seconds(0),
               .closed = {}};
  const bool paused = made.full && ends_pause(seen, limit);
  if (!paused || seen.failed > 0) time_tasks(made, limit);
  silence_ = !made.full || seen.ended() > 0 ? seconds(0) : silence_ + seen.elapsed;
  watch_processor(seen, cores);
  if (made.refused > 0 && !computes_) processor_ = {};

  // More tasks run than the limit allows for a while after it is lowered.
  const bool draining = full * seen.busy > real(limit) * seen.elapsed;
  if (paused || draining) {
    settle();
    return made;
  }
  observation counted = seen;
  counted.failed -= made.refused;
  open_.seen += counted;
  open_.timed += made.timed;
  if (seen.ended() == 0 || !is_round(open_, limit)) return made;
  if (std::exchange(settling_, false)) {
    open_ = {};
  } else if (open_.seen.elapsed >= shortest_batch) {
    made.closed = close_batch();
  }
  return made;
}

// When tasks have just become much quicker, the batch's own durations are the better guide.
bool meter::is_round(const batch& open, std::size_t limit) const {
  const observation& timed = open.timed;
  if (open.seen.elapsed >= round()) return !settling_ || open.seen.ended() >= limit;
  return timed.succeeded >= limit && timed.success_time >= full * timed.busy &&
         timed.root_time > 0 &&
         timed.elapsed.count() >= 2 * std::pow(timed.success_time.count() / timed.root_time, 2);
}

void meter::settle() {
  open_ = {};
  settling_ = true;
  previous_.reset();
}

// Failures that take as long as successes are work like any other. The rest are not timed.
void meter::time_tasks(reading& made, std::size_t limit) {
  const observation& seen = made.seen;
  observation& timed = made.timed;
  timed = {.elapsed = seen.elapsed,
           .busy = seen.busy,
           .succeeded = seen.succeeded,
           .work = seen.work,
           .success_time = seen.success_time,
           .root_time = seen.root_time};
  // Cache hits may end long before the first real task does.
  if (seen.succeeded > 0 && seen.instants == seen.succeeded &&
      seen.success_time < negligible_time * seen.busy) {
    timed = {.elapsed = seen.elapsed, .busy = seen.busy};
  } else if (seen.succeeded > 0) {
    // Little's law, for callers that time no task.
    if (timed.success_time == seconds(0)) timed.success_time = seen.busy + silence_ * real(limit);
    knows_spread_ = timed.root_time > 0;
    if (!knows_spread_) {
      timed.root_time = std::sqrt(timed.success_time.count() * real(seen.succeeded));
    }
    successes_.add(timed.success_time, timed.root_time, real(seen.succeeded), limit);
    all_.add(timed.success_time, timed.root_time, real(seen.succeeded), limit);
    drops_instants_ = successes_.typical() * (drops_instants_ ? instant_hysteresis : 1) >
                      instant_factor * observation::instant;
    if (!drops_instants_) {
      timed.instants = seen.instants;
    } else {
      const std::uint64_t instants = std::min(seen.instants, seen.succeeded);
      timed.succeeded -= instants;
      timed.work = instants < seen.succeeded ? std::max(0.0, timed.work - seen.instant_work) : 0;
      // As if they had taken no time at all, which is not far off.
      timed.root_time =
          std::min(timed.root_time, std::sqrt(timed.success_time.count() * real(timed.succeeded)));
    }
  }
  forget_slower_work(made);

  const triage::sorted found = failures_.add(
      seen, timed,
      {.duration = duration(), .spread = spread_.mean, .compute = computes_ && !stale()});
  made.refused = found.refused;
  made.timed_out = found.timed_out;
  // Until something has succeeded, refusals are all that is known of a round.
  if (seen.failed == 0 || (made.refused > 0 && duration() > seconds(0))) return;
  const double count = real(seen.failed);
  const double roots = std::sqrt(seen.failure_time.count() * count);
  all_.add(seen.failure_time, roots, count, limit);
  if (made.timed_out > 0) return;
  timed += {.succeeded = seen.failed,
            .work = count * weight_,
            .success_time = seen.failure_time,
            .root_time = roots};
}

// Quick tasks hardly count among slow ones, but may have taken their place altogether.
void meter::forget_slower_work(const reading& made) {
  quick_ += made.timed;
  quick_.failure_time += made.seen.failure_time;
  if (quick_.busy > successes_.typical()) quick_ = {};
  if (real(quick_.succeeded) * negligible_time < 1) return;
  const observation run = std::exchange(quick_, {});
  if (run.success_time + run.failure_time < full * run.busy) return;
  forget_durations();
  successes_.add(run.success_time, run.root_time, real(run.succeeded), 1);
  all_ = successes_;
}

void meter::forget_durations() {
  successes_ = all_ = {};
  drops_instants_ = false;
  failures_.forget_durations();
}

void meter::watch_processor(const observation& seen, std::size_t cores) {
  processor_ += seen;
  if (processor_.elapsed < shortest_batch / 2 && !(computes_ && seen.cpu == seconds(0))) return;
  const observation span = std::exchange(processor_, {});
  const seconds open = std::min(span.busy, real(cores) * span.elapsed);
  const seconds ended_time = span.success_time + span.failure_time;
  const bool only_fails = span.succeeded == 0 && successes_.typical() == seconds(0);
  const bool tiny =
      ended_time > waiting * span.busy && round() < (only_fails ? local_failure : tiny_task);
  fills_cores_ = cores > 0 && (tiny || span.cpu >= computing * real(cores) * span.elapsed);
  if (cores > 0 && span.cpu > waiting * open && round() < slowest_hit) {
    unused_for_ = seconds(0);
    busy_round_ = round();
  } else if (span.cpu < idling * open) {
    unused_for_ += std::min(span.elapsed, span.busy);
  }
  if (cores > 0 && (tiny || (2 * span.busy > span.elapsed && span.cpu >= computing * open))) {
    computes_ = true;
    waited_ = seconds(0);
  } else if (span.cpu < waiting * open) {
    waited_ += open / std::max(1.0, open / span.elapsed);
    if (computes_ && waited_ >= hiccup) {
      computes_ = false;
      forget_durations();
    }
  }
}

// A pause is a silence far beyond the usual, or an interval that the observer itself slept through.
bool meter::ends_pause(const observation& seen, std::size_t limit) {
  if (seen.ended() == 0 || batches_since_pause_ < batches_between_pauses) return false;
  const seconds gap = round() / real(limit);
  const seconds unexplained = seen.elapsed - pause_gaps * real(seen.ended()) * gap;
  const seconds quiet = silence_ + std::max(unexplained, seconds(0));
  if (quiet <= std::max({pause_rounds * round(), pause_gaps * gap, shortest_batch})) return false;
  batches_since_pause_ = 0;
  return true;
}

// Busy time suffers from where the batch cuts the tasks in flight, which matters when there are few
// rounds. The ended tasks' durations do not, but they lag unless they are all much the same.
batch meter::close_batch() {
  batch closed = std::exchange(open_, {});
  const observation& timed = closed.timed;
  if (closed.seen.succeeded > 0) weight_ = closed.seen.work / real(closed.seen.succeeded);
  observation sample = timed;
  if (previous_) sample += previous_->timed;
  if (sample.succeeded > 1 && timed.succeeded > 0) {
    spread_.add(spread(sample), real(timed.succeeded), noise_memory * duration_memory);
  }
  // Timeouts are not timed, and only busy time has the slots that they took.
  const double trust_in_busy = failures_.timing_out(duration()) ? 1 : std::min(1.0, spread_.mean);
  closed.time = trust_in_busy * timed.busy + (1 - trust_in_busy) * timed.success_time;

  if (previous_) track_noise(*previous_, closed);
  // Before there are batches to compare, durations are the only guide.
  const double guess = (1 + spread_.count * spread_.mean) / (1 + spread_.count);
  closed.noise = {.time = (noise_prior * guess + time_noise_.count * time_noise_.mean) /
                          (noise_prior + time_noise_.count),
                  .failures = failure_noise()};
  previous_ = closed;
  ++batches_since_pause_;
  return closed;
}

// From neighbouring batches at one load, so that the estimates carry over to the next.
void meter::track_noise(const batch& before, const batch& after) {
  // How far the second's share of a total is from its share of the exposure, in variances.
  const auto residual = [](double first, double second, double exposure) {
    return std::pow(second / (first + second) - exposure, 2) / (exposure * (1 - exposure));
  };
  if (before.time > seconds(0) && after.time > seconds(0) &&
      before.timed.work + after.timed.work > 0) {
    const double exposure = std::clamp(after.time / (before.time + after.time), 1e-6, 1 - 1e-6);
    double found = real(before.timed.succeeded + after.timed.succeeded) *
                   residual(before.timed.work, after.timed.work, exposure);
    ++since_outlier_;
    if (const double usual = outlier * before.noise.time; found > usual) {
      const bool recurs = since_outlier_ > 2 && since_outlier_ < noise_memory;
      const double allowed = recurs ? std::max(usual, last_outlier_) : usual;
      last_outlier_ = since_outlier_ > 2 ? found : std::max(found, last_outlier_);
      since_outlier_ = 0;
      found = std::min(found, allowed);
    }
    time_noise_.add(found, 1, noise_memory);
  }
  const double failed = real(before.seen.failed + after.seen.failed);
  const double ended = real(before.seen.ended() + after.seen.ended());
  if (failed > 0 && failed < ended) {
    failure_noise_.add(failed / (1 - failed / ended) *
                           residual(real(before.seen.failed), real(after.seen.failed),
                                    real(after.seen.ended()) / ended),
                       1, noise_memory);
  }
}

}  // namespace flyball::detail

#include "control/triage.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;

triage::sorted triage::add(const observation& seen, const observation& timed, const tasks& known) {
  age_running_tasks(seen, known.duration);
  compare_durations(seen, timed, known.duration);
  watch_trickle(seen, timed, known.duration);
  slow_time_.count *= std::exp(-real(seen.succeeded) / long_memory);
  // What was found out about failures says nothing of those that come after long without any.
  clean_run_ = seen.failed > 0 ? 0 : clean_run_ + real(timed.succeeded);
  if (clean_run_ > longest_clean_run) blames_load_ = acquitted_ = false;
  if (seen.failed == 0) return {};

  const double count = real(seen.failed);
  const seconds each = seen.failure_time / count;
  const std::uint64_t refused =
      are_refusals(count, each, known) ? seen.failed : std::min(seen.refused, seen.failed);
  if (refused > 0) {
    refusal_time_.add(each.count(), real(refused), duration_memory);
    return {.refused = refused};
  }
  slow_time_.add(each.count(), count, duration_memory);
  return {.timed_out = timing_out(known.duration) ? seen.failed : 0};
}

void triage::age_running_tasks(const observation& seen, seconds duration) {
  const double load = seen.busy / seen.elapsed;
  if (duration > seconds(0) || 2 * load <= 1) {
    unfinished_ = running_for_ = seconds(0);
    return;
  }
  const seconds ended = seen.success_time + seen.failure_time;
  unfinished_ = std::max(seconds(0), unfinished_ + seen.busy - ended);
  running_for_ = unfinished_ / load;
}

// When a run of failures begins, its quick tasks end first and the slow successes last, so both are
// left out. So are failures under less load, which may have drained a queue.
void triage::compare_durations(const observation& seen, const observation& timed,
                               seconds duration) {
  since_failure_ = seen.failed > 0 ? seconds(0) : since_failure_ + seen.elapsed;
  failing_for_ = since_failure_ > duration ? seconds(0) : failing_for_ + seen.elapsed;
  const double load = seen.busy / seen.elapsed;

  const double successes = real(timed.succeeded);
  const bool stragglers = success_root_.count >= refusal_burst && failing_for_ > seconds(0) &&
                          timed.success_time > successes * failing_for_;
  if (successes > 0 && !stragglers) {
    success_root_.add(timed.root_time / successes, successes, root_memory);
    success_load_.add(load, successes, root_memory);
  }

  if (seen.failed == 0 || duration == seconds(0) || failing_for_ <= duration) return;
  const seconds each = seen.failure_time / real(seen.failed);
  if (load >= full * success_load_.mean && each > refusal_share * usual_success()) {
    failure_root_.add(std::sqrt(each.count()), real(seen.failed), 4 * root_memory);
  }
}

void triage::acquit() {
  acquitted_ = acquitted_ || blames_load_;
  blames_load_ = false;
}

bool triage::timing_out(seconds duration) const {
  return duration > seconds(0) && slow_failure() > timeout_factor * duration;
}

// Once a quota's burst is spent, most tasks fail and some go on succeeding. A run of bad items has
// no successes but stragglers, and a list that is mostly bad was never otherwise.
void triage::watch_trickle(const observation& seen, const observation& timed, seconds duration) {
  round_ += {.elapsed = seen.elapsed, .succeeded = timed.succeeded, .failed = seen.failed};
  if (trickle_.failed + round_.failed == 0) earlier_ += std::exchange(round_, {});
  if (timed.succeeded == 0 || round_.elapsed < duration) return;
  const bool mostly_failed = round_.failed > round_.succeeded && !timing_out(duration);
  trickle_ += std::exchange(round_, {});
  if (!mostly_failed) {
    earlier_ += std::exchange(trickle_, {});
    trickle_rounds_ = 0;
    return;
  }
  if (timed.success_time < trickle_.elapsed * real(timed.succeeded)) ++trickle_rounds_;
  if (trickle_rounds_ < lasting_rounds || acquitted_ || earlier_.succeeded == 0) return;
  const double now = real(trickle_.failed) / real(trickle_.ended());
  const double before = real(earlier_.failed) / real(earlier_.ended());
  const double error = std::sqrt(now * (1 - now) / real(earlier_.ended()));
  if (2 * before < now && before + clearly * error < now) blames_load_ = true;
}

bool triage::are_refusals(double count, seconds each, const tasks& known) const {
  if (known.compute) return false;
  if (blames_load_) return true;
  const bool blind = known.duration == seconds(0);
  if (blind && each < local_failure) return false;
  if (!blind && end_early(known.spread)) return each < timeout_factor * known.duration;
  const seconds longest = blind ? std::max(blind_refusal_time, blind_refusal_share * running_for_)
                                : std::max(refusal_time, refusal_share * usual_success());
  // Among slower failures, one or two may be that quick by chance.
  return each < longest &&
         (slow_failure() == seconds(0) || each < refusal_time || count >= refusal_burst ||
          (refusal_time_.count >= refusal_burst && each < 2 * refusal_duration()));
}

// Across a network, a refusal takes a round trip too. It shows only in the mean.
bool triage::end_early(double spread) const {
  if (failure_root_.count < refusal_burst || success_root_.count == 0) return false;
  const double error =
      std::sqrt(std::max(spread, jitter) * (1 / failure_root_.count + 1 / success_root_.count));
  return 2 * std::log(failure_root_.mean / success_root_.mean) + clearly * error <
         std::log(early_share);
}

}  // namespace flyball::detail

#include "control/meter.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

// A batch spans at least a time slice of the operating system, whose noise it must average.
constexpr seconds shortest_batch = 4ms;

// Moves a running mean of `count` samples toward `value`, remembering at most `memory` samples.
template <class T>
void blend(T& mean, double& count, T value, double weight, double memory) {
  count = std::min(count, memory) + weight;
  mean += (value - mean) * (weight / count);
}

}  // namespace

bool starved(const observation& seen, std::size_t limit) {
  // Slack for the moments in which a freed slot is being handed over.
  constexpr double least_occupancy = 0.9;
  return seen.busy < least_occupancy * static_cast<double>(limit) * seen.elapsed;
}

bool draining(const observation& seen, std::size_t limit) {
  return seen.busy > (1.02 * static_cast<double>(limit) + 0.25) * seen.elapsed;
}

std::optional<batch> meter::add(const observation& seen, std::size_t limit) {
  const bool idle = starved(seen, limit);
  const bool paused = !idle && ends_pause(seen, limit);
  silence_ = idle || seen.ended() > 0 ? seconds(0) : silence_ + seen.elapsed;
  track_duration(seen, limit);

  if (idle || paused || draining(seen, limit)) {
    settle();
    return std::nullopt;
  }
  open_ += seen;
  if (seen.ended() == 0 || !is_round(open_, limit)) return std::nullopt;
  if (settling_ > 0) {
    --settling_;
    open_ = {};
    return std::nullopt;
  }
  if (open_.elapsed < shortest_batch) return std::nullopt;
  return close_batch(limit);
}

void meter::settle(int rounds) {
  open_ = {};
  settling_ = std::max(settling_, rounds);
  previous_.reset();
}

void meter::track_duration(const observation& seen, std::size_t limit) {
  if (seen.ended() == 0) return;
  // Quick failures say nothing about how long a round takes.
  const bool failures = seen.succeeded == 0;
  const auto count = static_cast<double>(failures ? seen.failed : seen.succeeded);
  seconds time = failures ? seen.failure_time : seen.success_time;
  if (time <= seconds(0)) time = seen.busy;  // Little's law, for callers that time no task
  if (failures && time / count < duration_) return;
  blend(duration_, duration_samples_, time / count, count,
        std::max(16.0, 2 * static_cast<double>(limit)));
}

// A pause is a silence far beyond both a task's duration (threads may finish in step) and the
// usual gap, or an interval that the observer itself slept through. Silences that keep coming are
// how the workload is, and count.
bool meter::ends_pause(const observation& seen, std::size_t limit) {
  constexpr double unusual_durations = 1.5;
  constexpr double unusual_gaps = 25;
  constexpr int batches_between_pauses = 3;

  if (seen.ended() == 0 || batches_since_pause_ < batches_between_pauses) return false;
  const seconds gap = duration_ / static_cast<double>(limit);
  const seconds unexplained = seen.elapsed - 4 * static_cast<double>(seen.ended()) * gap;
  const seconds quiet = silence_ + std::max(unexplained, seconds(0));
  if (quiet <= std::max({unusual_durations * duration_, unusual_gaps * gap, shortest_batch})) {
    return false;
  }
  batches_since_pause_ = 0;
  return true;
}

bool meter::is_round(const observation& seen, std::size_t limit) const {
  // The second condition matters when quick failures make up the count.
  return seen.ended() >= limit && (seen.failed == 0 || seen.elapsed >= duration_);
}

// Dividing by busy time suffers from where the batch cuts the tasks in flight, which matters when
// there are few rounds. Dividing by the ended tasks' durations does not, but lags unless they are
// all much the same, so it is used only as far as they are known to be.
batch meter::close_batch(std::size_t limit) {
  constexpr double spread_memory = 200;
  if (open_.succeeded > 1) {
    blend(spread_, spread_samples_, spread(open_), static_cast<double>(open_.succeeded - 1),
          spread_memory);
  } else if (previous_) {
    blend(spread_, spread_samples_, spread(observation(previous_->seen) += open_), 1,
          spread_memory);
  }
  const seconds ended_time = open_.success_time + open_.failure_time;
  constexpr double settled_samples = 100;
  const double doubt = spread_samples_ < settled_samples ? 10 / (10 + spread_samples_) : 0;
  const double trust_in_busy =
      ended_time > seconds(0) ? std::min(1.0, 4 * std::sqrt(spread_) + doubt) : 1;
  batch closed{.seen = open_,
               .time = (trust_in_busy * open_.busy + (1 - trust_in_busy) * ended_time) /
                       static_cast<double>(limit)};
  track_noise(closed);
  // Before there are batches to compare, durations are the only guide.
  constexpr double guess_batches = 4;
  closed.noise =
      (guess_batches * spread_ + noise_batches_ * noise_) / (guess_batches + noise_batches_);
  previous_ = closed;
  open_ = {};
  batches_since_pause_ = std::min(batches_since_pause_ + 1, 1000);
  return closed;
}

// From neighbouring batches at one size, so that the estimate carries over to the next size.
void meter::track_noise(const batch& closed) {
  constexpr double memory = 40;
  if (!previous_ || previous_->seen.work + closed.seen.work <= 0) return;
  const double work = previous_->seen.work + closed.seen.work;
  const double time_share = closed.time / (closed.time + previous_->time);
  if (time_share <= 0 || time_share >= 1 || std::isnan(time_share)) return;
  const double residual = closed.seen.work / work - time_share;
  const auto samples = static_cast<double>(previous_->seen.succeeded + closed.seen.succeeded);
  blend(noise_, noise_batches_, residual * residual * samples / (time_share * (1 - time_share)), 1,
        memory);
}

}  // namespace flyball::detail

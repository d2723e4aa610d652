// The crew as the tuner sees and steers it.
#include <pthread.h>

#include <algorithm>
#include <ctime>
#include <utility>

#include "scheduler/crew.hpp"
#include "scheduler/scheduler.hpp"

namespace flyball::detail {
namespace {

std::optional<seconds> read_clock(clockid_t id) {
  timespec used{};
  if (clock_gettime(id, &used) != 0) return std::nullopt;
  return std::chrono::seconds(used.tv_sec) + std::chrono::nanoseconds(used.tv_nsec);
}

std::optional<seconds> cpu_time_of(const system_thread& thread) {
  clockid_t id{};
  if (!thread.id() || pthread_getcpuclockid(*thread.id(), &id) != 0) return std::nullopt;
  return read_clock(id);
}

}  // namespace

crew_survey crew::survey(seconds stuck_after, std::size_t cores, seconds child_cpu) {
  const lock guard(mutex_);
  adjust(0, 0);
  tick_.fetch_add(1, std::memory_order_relaxed);
  crew_survey found{.seen = {}, .min_threads = min_threads_, .max_threads = max_threads_};
  observation& seen = found.seen;
  seconds searching{0};
  for (worker& one : workers_) {
    const worker_report report = one.collect();
    seen += report.ended;
    searching += report.searching;
    found.unproven_failures += report.unproven_failures;
    found.succeeding_threads += report.succeeds && one.duty().now == phase::awake ? 1U : 0U;
    found.repeated_failures += report.repeated_failures;
  }
  seen.elapsed = counted_until_ - std::exchange(surveyed_at_, counted_until_);
  seen.busy = std::max(std::exchange(active_time_, seconds(0)) - searching, seconds(0));
  seen.cpu = cpu_since_last_survey(cores) + child_cpu;
  found.has_backlog = !owner_->queue().empty();

  // With the processor saturated, long tasks are more likely slow than stuck.
  constexpr double saturated = 0.9;
  const bool computing = seen.cpu >= saturated * static_cast<double>(cores) * seen.elapsed;
  if (min_threads_ < max_threads_) excuse_the_stuck(stuck_after, computing ? cores : most_threads);
  found.present = {.running = count().active(), .blocked = excused_, .threads = threads_};
  return found;
}

seconds crew::cpu_since_last_survey(std::size_t cores) {
  const bool worthwhile = count().active() + excused_ <= metered_threads_per_core * cores;
  seconds total{0};
  for (worker& one : workers_) {
    worker::post& duty = one.duty();
    if (duty.now != phase::awake) continue;
    const std::optional<seconds> used = worthwhile ? cpu_time_of(duty.thread) : std::nullopt;
    if (used && duty.cpu_used) total += std::max(*used - *duty.cpu_used, seconds(0));
    duty.cpu_used = used;
  }
  // What the producer uses is not there to be had either, when the workers are the main users.
  const std::optional<seconds> process =
      worthwhile ? read_clock(CLOCK_PROCESS_CPUTIME_ID) : std::nullopt;
  const std::optional<seconds> before = std::exchange(process_cpu_, process);
  return process && before && 2 * total >= *process - *before ? std::max(total, *process - *before)
                                                              : total;
}

// A task is stuck if it is very old and has been overtaken: when all tasks are old, it is the
// service that is slow.
void crew::excuse_the_stuck(seconds stuck_after, std::size_t most) {
  std::uint64_t successes = 0;
  for (const worker& one : workers_) successes += one.work_done();
  for (worker& one : workers_) {
    worker::post& duty = one.duty();
    const std::uint64_t progress = one.succeeded() + one.failed() + duty.wakes;
    if (duty.now != phase::awake || progress != std::exchange(duty.last_progress, progress)) {
      duty.progressed_at = counted_until_;
      duty.successes_then = successes;
    } else if (counted_until_ - duty.progressed_at > stuck_after &&
               successes - duty.successes_then >= threads_ && excused_ < most) {
      take_off_limit(one);
      // Or a post could start a thread for its slot beyond max_threads.
      publish_slots();
    }
  }
}

bool crew::steer(const steering_orders& next) {
  lock guard(mutex_);
  limit_ = std::clamp(next.limit, min_threads_, max_threads_);
  held_ = next.hold;
  awaits_tuner_ = false;
  threads_to_keep_ = std::clamp(next.threads_to_keep, limit_, most_threads);
  if (has_too_many()) {
    for (worker* sleeper : sleepers_) sleeper->duty().bell.notify_one();
  }
  publish_slots();
  const census now = count();
  const bool fixed = min_threads_ == max_threads_ && owner_->settings().trace_file.empty();
  const bool nothing_to_learn = fixed || paused_ || (next.would_rest && now.active() < now.slots());
  const bool keep_looking = next.hold || !nothing_to_learn;
  if (!keep_looking) threads_to_keep_ = most_threads;
  watched_ = keep_looking;
  republish_and_wake(std::move(guard));
  return keep_looking;
}

void crew::await_tuner(bool waiting) {
  lock guard(mutex_);
  awaits_tuner_ = waiting;
  republish_and_wake(std::move(guard));
}

void crew::start_at(std::size_t limit) {
  static_cast<void>(steer({.limit = limit, .would_rest = true}));
}

}  // namespace flyball::detail

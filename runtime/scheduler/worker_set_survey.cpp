// The worker set as the tuner sees and steers it.
#include <algorithm>
#include <ctime>
#include <utility>

#include "scheduler/scheduler.hpp"
#include "scheduler/worker_set.hpp"

namespace flyball::detail {
namespace {

std::optional<seconds> read_clock(clockid_t id) {
  timespec used{};
  if (clock_gettime(id, &used) != 0) return std::nullopt;
  return std::chrono::seconds(used.tv_sec) + std::chrono::nanoseconds(used.tv_nsec);
}

std::uint64_t progress_of(worker& one) { return one.succeeded() + one.failed() + one.duty().wakes; }

}  // namespace

worker_set_survey worker_set::survey(seconds stuck_after, std::size_t cores, seconds child_cpu) {
  lock guard(mutex_);
  adjust(0, 0);
  next_tick();
  worker_set_survey found{.seen = {}, .min_threads = min_threads_, .max_threads = max_threads_};
  const seconds elapsed = counted_until_ - std::exchange(surveyed_at_, counted_until_);
  seconds busy = std::exchange(active_time_, seconds(0));
  const bool metered = count().active() + excused_ <= metered_threads_per_core * cores;
  const std::size_t threads = threads_;
  guard.unlock();

  observation& seen = found.seen;
  for_each_worker([&](worker& one) {
    const worker_report report = one.collect();
    seen += report.ended;
    busy -= report.searching;
    found.unproven_failures += report.unproven_failures;
    found.succeeding_threads += report.succeeds && one.duty().now == phase::awake ? 1U : 0U;
    found.repeated_failures += report.repeated_failures;
  });
  seen.elapsed = elapsed;
  seen.busy = std::max(busy, seconds(0));
  seen.cpu = cpu_since_last_survey(metered) + child_cpu;
  found.has_backlog = !owner_->queue().empty();

  // With the processor saturated, long tasks are more likely slow than stuck.
  constexpr double saturated = 0.9;
  const bool computing = seen.cpu >= saturated * static_cast<double>(cores) * seen.elapsed;
  if (found.min_threads < found.max_threads)
    excuse_the_stuck(stuck_after, threads, computing ? cores : most_threads);
  guard.lock();
  found.present = {.running = count().active(), .blocked = excused_, .threads = threads_};
  return found;
}

seconds worker_set::cpu_since_last_survey(bool worthwhile) {
  seconds total{0};
  for_each_worker([&](worker& one) {
    worker::post& duty = one.duty();
    const clockid_t id = duty.cpu_clock;
    if (duty.now != phase::awake || id == worker::post::no_clock) return;
    if (std::exchange(duty.metered_clock, id) != id) duty.cpu_used = seconds(0);
    const std::optional<seconds> used = worthwhile ? read_clock(id) : std::nullopt;
    if (used && duty.cpu_used) total += std::max(*used - *duty.cpu_used, seconds(0));
    duty.cpu_used = used;
  });
  // What the producer uses is not there to be had either, when the workers are the main users.
  const std::optional<seconds> process =
      worthwhile ? read_clock(CLOCK_PROCESS_CPUTIME_ID) : std::nullopt;
  const std::optional<seconds> before = std::exchange(process_cpu_, process);
  return process && before && 2 * total >= *process - *before ? std::max(total, *process - *before)
                                                              : total;
}

// A task is stuck if it is very old and has been overtaken: when all tasks are old, it is the
// service that is slow.
void worker_set::excuse_the_stuck(seconds stuck_after, std::size_t threads, std::size_t most) {
  std::uint64_t successes = 0;
  for_each_worker([&successes](const worker& one) { successes += one.work_done(); });
  for_each_worker([&](worker& one) {
    worker::post& duty = one.duty();
    const std::uint64_t progress = progress_of(one);
    if (duty.now != phase::awake || progress != std::exchange(duty.last_progress, progress)) {
      duty.progressed_at = surveyed_at_;
      duty.successes_then = successes;
    } else if (surveyed_at_ - duty.progressed_at > stuck_after &&
               successes - duty.successes_then >= threads && !one.is_excused()) {
      const lock guard(mutex_);
      if (duty.now != phase::awake || progress_of(one) != progress || excused_ >= most) return;
      take_off_limit(one);
      // Or a post could start a thread for its slot beyond max_threads.
      publish_slots();
    }
  });
}

bool worker_set::steer(const steering_orders& next) {
  lock guard(mutex_);
  limit_ = std::clamp(next.limit, min_threads_, max_threads_);
  held_ = next.hold;
  awaits_tuner_ = false;
  threads_to_keep_ = std::clamp(next.threads_to_keep, limit_, most_threads);
  if (has_too_many()) {
    for (worker* sleeper : sleepers_) sleeper->duty().bell.notify_one();
  }
  publish_slots();
  const worker_counts now = count();
  const bool fixed = min_threads_ == max_threads_ && owner_->settings().trace_file.empty();
  const bool nothing_to_learn = fixed || paused_ || (next.would_rest && now.active() < now.slots());
  const bool keep_looking = next.hold || !nothing_to_learn;
  if (!keep_looking) threads_to_keep_ = most_threads;
  watched_ = keep_looking;
  republish_and_wake(std::move(guard));
  return keep_looking;
}

void worker_set::await_tuner(bool waiting) {
  lock guard(mutex_);
  awaits_tuner_ = waiting;
  republish_and_wake(std::move(guard));
}

void worker_set::start_at(std::size_t limit) {
  static_cast<void>(steer({.limit = limit, .would_rest = true}));
}

}  // namespace flyball::detail

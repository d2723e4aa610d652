#include "scheduler/scheduler.hpp"

#include <pthread.h>

#include <algorithm>
#include <stdexcept>
#include <string>
#include <utility>

#include "scheduler/topology.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

std::atomic<std::uint32_t>& generation() {
  static constinit std::atomic<std::uint32_t> forks{0};
  return forks;
}

std::uint32_t watch_for_forks() {
  static const int registered = pthread_atfork(nullptr, nullptr, [] {
    ++generation();
    worker::current() = nullptr;
  });
  static_cast<void>(registered);
  return process_generation();
}

void name_this_thread(const std::string& pool, const std::string& suffix) {
  constexpr std::size_t longest = 15;
  pthread_setname_np(pthread_self(), (pool.substr(0, longest - suffix.size()) + suffix).c_str());
}

}  // namespace

std::uint32_t process_generation() { return generation().load(std::memory_order_relaxed); }

void require_generation(std::uint32_t generation) {
  if (generation != process_generation()) {
    throw std::logic_error(
        "flyball: a pool cannot be used across fork(); create a new one in the child");
  }
}

clock::time_point deadline_after(seconds timeout) {
  constexpr seconds a_century = std::chrono::years(100);
  if (timeout >= a_century) return clock::time_point::max();
  return clock::now() +
         std::chrono::ceil<clock::duration>(timeout > seconds(0) ? timeout : seconds(0));
}

scheduler::scheduler(options settings)
    : settings_(std::move(settings)),
      generation_(watch_for_forks()),
      cores_(usable_cores()),
      processors_(settings_.pin_threads ? allowed_processors() : std::vector<unsigned>()),
      errors_(std::make_shared<error_box>(settings_)),
      queue_(settings_.queue_capacity),
      crew_(*this, settings_, cores_),
      timers_([this] {
        name_this_thread(settings_.name, "-time");
        if (!processors_.empty()) bind_this_thread(processors_);
        return shared_from_this();
      }),
      tuner_(*this, cores_) {
  require(settings_.queue_capacity >= 1, "queue_capacity must be at least 1");
}

void scheduler::prepare_thread(std::size_t number) {
  name_this_thread(settings_.name, "-" + std::to_string(number));
  if (!processors_.empty()) bind_this_thread({processors_[number % processors_.size()]});
  if (settings_.on_worker_start) errors_->guard([&] { settings_.on_worker_start(number); });
}

void scheduler::finish_thread(std::size_t number) {
  if (settings_.on_worker_stop) errors_->guard([&] { settings_.on_worker_stop(number); });
}

// While the pool drains, its own tasks may still post.
void scheduler::check_open(census now, const worker* self) {
  if (now.closed() && (self == nullptr || cancelling_.load())) throw pool_closed();
}

bool scheduler::post(task&& work, priority level, when_full policy) {
  require_same_process();
  worker* const self = own_worker();
  lane& target = queue_.lane_for(level, self != nullptr ? &self->reader() : nullptr);
  for (;;) {
    std::unique_lock end(target.back_lock());
    const census now = crew_.count();
    check_open(now, self);
    if (now.staffed() && (target.has_credit() || policy == when_full::exceed)) {
      if (policy == when_full::exceed && !target.has_credit()) target.grant(1);
      target.post(std::move(work));
      end.unlock();
      if (now.needs_searcher()) crew_.wake_one();
      return true;
    }
    end.unlock();
    if (!now.staffed()) {
      crew_.staff();
    } else if (!queue_.admit(&target)) {
      if (policy == when_full::refuse) return false;
      if (wait_for_credit(target, self)) continue;
      // An overdraft of some size, so that tasks feeding on one another do not crawl.
      constexpr std::uint64_t overdraft = 256;
      if (self != nullptr && crew_.has_others()) self->reader().depth_first = 16 * overdraft;
      end.lock();
      target.grant(self != nullptr ? overdraft : 1);
      policy = when_full::exceed;
    }
  }
}

// One task at a time may wait for room, with a stand-in, and only while the queue moves. That keeps
// memory flat behind a task that feeds the pool, and cannot hang when tasks feed on one another.
bool scheduler::wait_for_credit(lane& target, worker* self) {
  clock::duration backoff{0};
  if (self == nullptr) {
    if (timers_.is_this_thread()) return false;
    do {
      if (queue_.await_room(clock::time_point::max(), backoff)) throw pool_closed();
    } while (!queue_.admit(&target));
    return true;
  }
  if (jammed_at_ == queue_.departed() || !crew_.has_others() || task_awaits_room_.exchange(true)) {
    return false;
  }
  const blocking_scope waiting;
  const clock::time_point give_up = clock::now() + 1s;
  bool admitted = false;
  while (!admitted && clock::now() < give_up && !queue_.await_room(give_up, backoff)) {
    admitted = queue_.admit(&target);
  }
  if (!admitted) jammed_at_ = queue_.departed();
  task_awaits_room_ = false;
  return admitted;
}

bool scheduler::reserve(seconds timeout) {
  require_same_process();
  check_open(crew_.count(), own_worker());
  if (queue_.admit(nullptr)) return true;
  const clock::time_point deadline = deadline_after(timeout);
  for (clock::duration backoff{0}; clock::now() < deadline;) {
    if (queue_.await_room(deadline, backoff)) throw pool_closed();
    if (queue_.admit(nullptr)) return true;
  }
  return false;
}

bool scheduler::wait_until(clock::time_point deadline) {
  require_same_process();
  if (own_worker() != nullptr) {
    throw std::logic_error(
        "flyball: a task cannot wait for its own pool to be idle; use a task_group");
  }
  if (!crew_.await_idle(deadline)) return false;
  errors_->rethrow();
  return true;
}

void scheduler::begin_shutdown(shutdown_mode mode) {
  if (mode == shutdown_mode::cancel) cancelling_ = true;
  crew_.close();
  queue_.turn_away_producers();
  if (mode == shutdown_mode::cancel) {
    // So that no task starts while the queue is being emptied.
    crew_.set_paused(true);
    for (task unstarted; queue_.take_any(unstarted) || !queue_.empty();) {
      if (unstarted && unstarted.cancel()) count_cancelled(1);
    }
    stop_.request_stop();
  }
  crew_.set_paused(false);
}

void scheduler::finish_shutdown() {
  crew_.dismiss();
  const std::lock_guard guard(shutdown_);
  timers_.stop();
  tuner_.finish();
}

flyball::stats scheduler::stats() {
  require_same_process();
  flyball::stats figures{.queued = queue_.size(), .cancelled = cancelled_};
  crew_.fill(figures);
  tuner_.fill(figures);
  return figures;
}

}  // namespace flyball::detail

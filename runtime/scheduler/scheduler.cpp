#include "scheduler/scheduler.hpp"

#include <pthread.h>

#include <algorithm>
#include <optional>
#include <stdexcept>
#include <string>
#include <utility>

#include "scheduler/foreign_wait.hpp"
#include "scheduler/topology.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

// Stop callbacks or destructors that may be slow at once, before others have to wait for them.
constexpr std::size_t loose_ends_at_once = 64;

std::atomic<std::uint16_t>& generation() {
  static constinit std::atomic<std::uint16_t> forks{0};
  return forks;
}

std::uint16_t watch_for_forks() {
  static const int registered = pthread_atfork(nullptr, nullptr, [] {
    ++generation();
    worker::current() = nullptr;
    forget_waits_after_fork();
  });
  static_cast<void>(registered);
  return process_generation();
}

auto ready_made(task& work) {
  return [&work]() -> task&& { return std::move(work); };
}

// While the pool drains, what it has accepted may still lead to more.
void check_open(worker_counts now, bool from_within) {
  if (now.closed() && (!from_within || now.stopped())) throw pool_closed();
}

}  // namespace

std::uint16_t process_generation() { return generation().load(std::memory_order_relaxed); }

void require_generation(std::uint16_t generation) {
  if (generation != process_generation()) {
    throw std::logic_error(
        "flyball: a pool cannot be used across fork(); create a new one in the child");
  }
}

clock::time_point deadline_after(seconds timeout) { return later_by(clock::now(), timeout); }

scheduler::scheduler(options settings)
    : settings_(std::move(settings)),
      generation_(watch_for_forks()),
      cores_(usable_cores()),
      processors_(settings_.pin_threads ? allowed_processors() : std::vector<unsigned>()),
      threads_(settings_.name, settings_.stack_size),
      errors_(std::make_shared<error_box>(settings_)),
      rate_(settings_.rate, "rate"),
      timers_(*this),
      background_(*this),
      notices_(*this, 1),
      conclusions_(*this, loose_ends_at_once),
      disposals_(*this, loose_ends_at_once),
      resumptions_(*this, loose_ends_at_once),
      queue_(settings_.queue_capacity, cores_, neighbourhoods::of_this_machine()),
      workers_(*this, settings_, cores_),
      tuner_(*this, cores_),
      dispatcher_(*this, cores_) {
  require(settings_.queue_capacity >= 1, "queue_capacity must be at least 1");
}

system_thread scheduler::start_thread(thread_role role, const std::string& name_suffix,
                                      std::function<void()> body) {
  return threads_.start(role, name_suffix, [keep = shared_from_this(), run = std::move(body)] {
    const pool_entry present(*keep->errors_);
    run();
  });
}

void scheduler::pin_worker(std::size_t number) const {
  if (!processors_.empty()) bind_this_thread({processors_[number % processors_.size()]});
}

inline lane& scheduler::lane_of_caller(priority level) {
  require_same_process();
  worker* const self = own_worker();
  return queue_.lane_for(level, self != nullptr ? &self->reader() : nullptr);
}

template <class Make>
inline bool scheduler::post_in_service(const Make& work, lane& target,
                                       std::unique_lock<spin_lock> end, bool may_exceed) {
  const worker_counts now = workers_.count();
  if (!now.in_service() || !target.find_credit(may_exceed)) [[unlikely]]
    return false;
  target.post(work());
  if (now.needs_searcher()) wake_after_post(std::move(end));
  return true;
}

bool scheduler::post(task&& work, priority level, when_full policy, clock::time_point deadline) {
  lane& target = lane_of_caller(level);
  if (post_in_service(ready_made(work), target, std::unique_lock(target.back_lock()),
                      policy >= when_full::exceed))
    return true;
  return post_with_care(std::move(work), target, policy, deadline);
}

bool scheduler::post_at_once(task_recipe work, priority level) {
  lane& target = lane_of_caller(level);
  const auto make = [&] {
    target.prepare_post();
    return work.make(work.context);
  };
  return post_in_service(make, target, std::unique_lock(target.back_lock()), false);
}

void scheduler::post_reserved(task&& work, lane& target) {
  std::unique_lock end(target.back_lock());
  target.return_credit();
  if (!post_in_service(ready_made(work), target, std::move(end), true))
    post_with_care(std::move(work), target, when_full::exceed, clock::time_point::max());
}

bool scheduler::make_room_for_fork(worker& self) {
  lane& home = queue_.lane_for(priority::normal, &self.reader());
  if (stopped() || !(home.has_credit() || queue_.admit(home))) return false;
  const std::lock_guard end(home.back_lock());
  if (!home.forks().has_room() && !home.forks().grow()) home.queue_forks();
  return true;
}

// The pool's end waits for the lane's lock, but not for what follows.
void scheduler::wake_after_post(std::unique_lock<spin_lock> end) {
  const std::shared_ptr<scheduler> keep = own_worker() == nullptr ? shared_from_this() : nullptr;
  end.unlock();
  handover();
  workers_.wake_one();
}

bool scheduler::post_with_care(task&& work, lane& target, when_full policy,
                               clock::time_point deadline) {
  std::optional<loose_end> not_drained_yet;
  if (policy == when_full::follow_up) not_drained_yet.emplace(*this);
  const bool from_within = is_within() || not_drained_yet;
  std::shared_ptr<scheduler> keep;
  for (bool exceeds = policy >= when_full::exceed;;) {
    std::unique_lock end(target.back_lock());
    const worker_counts now = workers_.count();
    check_open(now, from_within);
    if (now.staffed() && target.find_credit(exceeds)) {
      target.post(std::move(work));
      if (now.needs_searcher()) wake_after_post(std::move(end));
      return true;
    }
    keep = shared_from_this();
    end.unlock();
    if (!now.staffed()) {
      workers_.staff();
      continue;
    }
    if (queue_.admit(target)) continue;
    if (policy == when_full::refuse) return false;
    if (wait_for_credit(target, deadline)) continue;
    if (clock::now() >= deadline) return false;
    grant_overdraft(target);
    exceeds = true;
  }
}

// Of some size for a task, so that tasks feeding on one another do not crawl.
void scheduler::grant_overdraft(lane& target) {
  constexpr std::uint64_t overdraft = 256;
  if (worker* const self = own_worker(); self != nullptr && workers_.has_others())
    self->reader().depth_first = 16 * overdraft;
  const std::lock_guard end(target.back_lock());
  target.grant(worker::current() != nullptr ? overdraft : 1);
}

bool scheduler::wait_for_credit(lane& target, clock::time_point deadline) {
  if (own_worker() != nullptr) return wait_for_credit_in_own_task(target, deadline);
  const thread_role role = role_of_this_thread();
  if (role == thread_role::timer || role == thread_role::background) return false;
  worker* const poster = worker::current();
  const foreign_wait waiting(*this, {.timed = deadline != clock::time_point::max()});
  for (clock::duration backoff{0}; clock::now() < deadline;) {
    if (poster != nullptr && poster->stop_token().stop_requested()) return false;
    if (waiting.closes_a_circle()) return false;
    if (queue_.await_room(deadline, backoff)) throw pool_closed();
    if (queue_.admit(target)) return true;
  }
  return false;
}

// One task at a time may wait for room, with a stand-in, and only while the queue moves. That keeps
// memory flat behind a task that feeds the pool, and cannot hang when tasks feed on one another.
bool scheduler::wait_for_credit_in_own_task(lane& target, clock::time_point deadline) {
  if (jammed_at_ == queue_.departed() || !workers_.has_others() ||
      task_awaits_room_.exchange(true)) {
    return false;
  }
  const blocking_scope waiting;
  const worker& self = *worker::current();
  clock::time_point give_up = std::min(deadline, clock::now() + 1s);
  bool admitted = false;
  for (clock::duration backoff{0}; !admitted && clock::now() < give_up &&
                                   !self.is_asked_to_stop() && !dispatcher_.is_jammed() &&
                                   !queue_.await_room(give_up, backoff);) {
    admitted = queue_.admit(target);
    if (workers_.is_held()) give_up = std::min(deadline, clock::now() + 1s);
  }
  if (!admitted && give_up < deadline) jammed_at_ = queue_.departed();
  task_awaits_room_ = false;
  return admitted;
}

lane* scheduler::reserve(seconds timeout, priority level) {
  lane& target = lane_of_caller(level);
  std::optional<clock::time_point> deadline;
  for (clock::duration backoff{0};;) {
    std::unique_lock end(target.back_lock());
    const worker_counts now = workers_.count();
    check_open(now, is_within());
    if (now.staffed() && target.has_credit()) [[likely]] {
      target.take_credit();
      return &target;
    }
    end.unlock();
    if (!now.staffed()) workers_.staff();
    if (queue_.admit(target)) continue;
    if (!(timeout > seconds(0))) return nullptr;
    if (!deadline) deadline = deadline_after(timeout);
    if (clock::now() >= *deadline) return nullptr;
    if (queue_.await_room(*deadline, backoff)) throw pool_closed();
  }
}

// A ticket may be the last owner of a result, so they are destroyed outside the queue's locks.
void scheduler::sweep() noexcept {
  const loose_end until_destroyed(*this);
  const std::vector<task> spent = queue_.take_spent();
}

void scheduler::cancel_queued(const task_filter& chosen) noexcept {
  const loose_end until_reported(*this);
  for (task& unstarted : queue_.extract(chosen)) {
    if (unstarted.cancel()) count_cancelled(1);
  }
}

const scheduler*& scheduler::resuming_for() {
  static constinit thread_local const scheduler* pool = nullptr;
  return pool;
}

void scheduler::conclude_aside(task&& work) { send_loose_end(conclusions_, std::move(work)); }

void scheduler::destroy_aside(task&& remains) {
  send_loose_end(disposals_, task([gone = std::move(remains)]() mutable { gone.reset(); }));
}

void scheduler::send_loose_end(background_queue& line, task&& work) {
  task wrapped([this, last = std::move(work)]() mutable {
    const loose_end under_way(*this, std::adopt_lock);
    task mine = std::move(last);
    mine();
  });
  workers_.add_loose_end();
  line.send(std::move(wrapped));
}

bool scheduler::wait_until(clock::time_point deadline) {
  require_same_process();
  if (own_worker() != nullptr) {
    throw std::logic_error(
        "flyball: a task cannot wait for its own pool to be idle; use a task_group");
  }
  if (stopped()) empty_queue();
  foreign_wait waiting(*this, {.needs = this, .timed = deadline != clock::time_point::max()});
  const bool in_task = worker::current() != nullptr;
  while (!workers_.await_idle(in_task ? std::min(deadline, waiting.next_look()) : deadline)) {
    if (clock::now() >= deadline) return false;
    if (deadline == clock::time_point::max() && waiting.holds_target_up())
      throw std::logic_error("flyball: a task cannot wait for a pool that is waiting for it");
    static_cast<void>(waiting.break_jam(false));
  }
  errors_->rethrow();
  return true;
}

void scheduler::begin_shutdown(shutdown_mode mode) {
  const loose_end until_all_are_told(*this);
  workers_.close(mode);
  handover();
  queue_.turn_away_producers();
  dispatcher_.turn_away_producers();
  if (stopped()) {
    stop_.request_stop();
    stop_copies_.request_stop();
    background_.request_stop();
    empty_queue();
  }
  closing_.request_stop();
  timers_.close();
}

void scheduler::empty_queue() {
  const loose_end until_reported(*this);
  dispatcher_.cancel_all();
  for (task unstarted; queue_.take_any(unstarted) || !queue_.empty();) {
    if (unstarted && unstarted.cancel()) count_cancelled(1);
  }
}

bool scheduler::may_await_end() {
  if (pool_entry::in(*errors_)) return false;
  // Another pool's callbacks and stop hooks cannot tell whether this one is waiting for theirs.
  if (worker::current() == nullptr) return role_of_this_thread() == thread_role::foreign;
  foreign_wait waiting(*this, {.needs = this});
  while (!workers_.await_idle(waiting.next_look())) {
    if (waiting.holds_target_up()) return false;
    static_cast<void>(waiting.break_jam(false));
  }
  return true;
}

void scheduler::finish_shutdown() {
  const pool_entry present(*errors_);
  const foreign_wait waiting(*this, {.needs = this});
  background_.leave_this_thread_behind();
  worker* const self = own_worker();
  if (self != nullptr) self->leave_destination();
  workers_.dismiss();
  if (self != nullptr) self->rejoin_destination();
  handover();
  const std::lock_guard guard(shutdown_);
  workers_.join_departed();
  timers_.stop();
  background_.stop();
  tuner_.finish();
}

flyball::stats scheduler::stats() {
  require_same_process();
  flyball::stats figures{.queued = queue_.size(), .cancelled = cancelled_};
  workers_.fill(figures);
  tuner_.fill(figures);
  dispatcher_.fill(figures);
  return figures;
}

}  // namespace flyball::detail

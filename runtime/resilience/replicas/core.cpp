#include "resilience/replicas/core.hpp"

#include <algorithm>
#include <chrono>
#include <exception>
#include <utility>
#include <vector>

#include "resilience/race.hpp"
#include "resilience/replicas/table_file.hpp"
#include "scheduler/scheduler.hpp"

namespace flyball::detail {

replica_core::replica_core(std::shared_ptr<scheduler> owner, replica_table table,
                           replica_set::probe ping)
    : owner_(std::move(owner)), ping_(std::move(ping)), table_(std::move(table)) {}

void replica_core::open() {
  owner_->timers().start();
  share();
  reschedule();
}

void replica_core::close() noexcept {
  if (!owner_->in_same_process()) return;
  std::unique_lock guard(mutex_);
  closed_ = true;
  const std::list<running_probe> stopping = probes_;
  guard.unlock();
  owner_->timers().clear(*this);
  for (const running_probe& one : stopping) ask_to_stop(one.stop);
  guard.lock();
  const bool from_probe = callouts_.await_other_threads(guard);
  guard.unlock();
  if (!from_probe) ping_ = nullptr;
  share();
}

void replica_core::reschedule() {
  const std::lock_guard guard(mutex_);
  clock::time_point next = share_at_;
  if (const auto due = table_.next_probe()) {
    next = std::min(next, clock::time_point(std::max(*due, steady_moment())));
  }
  for (const running_probe& one : probes_) next = std::min(next, one.give_up_at);
  if (!closed_ && next != clock::time_point::max()) owner_->timers().set(shared_from_this(), next);
}

void replica_core::ring() noexcept {
  std::unique_lock guard(mutex_);
  if (closed_ || owner_->workers().count().closed()) return;
  const clock::time_point now = clock::now();
  for (running_probe& one : probes_) {
    if (one.give_up_at > now) continue;
    one.give_up_at = clock::time_point::max();
    one.given_up = true;
    table_.probed(one.replica, std::nullopt, now.time_since_epoch());
    owner_->background().send(task([stop = one.stop] { ask_to_stop(stop); }),
                              background_kind::brief);
  }
  for (const std::size_t replica : table_.begin_probes(now.time_since_epoch())) send_probe(replica);
  if (share_at_ <= now) {
    share_at_ = clock::time_point::max();
    owner_->background().send(task([self = shared_from_this()] { self->share_in_background(); }),
                              background_kind::waiting);
  }
  guard.unlock();
  reschedule();
}

// Probes that ignore their stop tokens must not take ever more threads.
void replica_core::send_probe(std::size_t replica) {
  constexpr std::ptrdiff_t most_at_once = 3;
  if (std::ranges::count(probes_, replica, &running_probe::replica) >= most_at_once) {
    table_.probed(replica, std::nullopt, steady_moment());
    return;
  }
  const auto mine = probes_.insert(probes_.end(), {.replica = replica});
  owner_->background().send(task([self = shared_from_this(), mine] { self->probe(mine); }),
                            background_kind::waiting);
}

void replica_core::probe(std::list<running_probe>::iterator mine) {
  std::unique_lock guard(mutex_);
  if (closed_ || owner_->workers().count().closed()) return;
  mine->give_up_at = deadline_after(options().probe_timeout);
  owner_->timers().set(shared_from_this(), mine->give_up_at);
  const moment began = steady_moment();
  bool answered = false;
  callouts_.make(guard, [&, stop = mine->stop, replica = mine->replica] {
    const std::stop_callback with_pool(owner_->background().stop_token(),
                                       [&] { ask_to_stop(stop); });
    try {
      answered = ping_(table_.name(replica), stop.get_token());
    } catch (...) {
      answered = false;
    }
  });
  // One that was stopped before its timeout says nothing about the replica.
  if (!mine->given_up && !closed_ && !owner_->stopped()) {
    const moment now = steady_moment();
    table_.probed(mine->replica, answered ? std::optional<seconds>(now - began) : std::nullopt,
                  now);
  }
  probes_.erase(mine);
  guard.unlock();
  reschedule();
}

void replica_core::share_in_background() {
  std::unique_lock guard(mutex_);
  if (closed_) return;
  callouts_.make(guard, [this] { share(); });
  guard.unlock();
  reschedule();
}

void replica_core::share() noexcept {
  if (options().table_file.empty()) return;
  std::unique_lock guard(mutex_);
  const latency_estimates ours = table_.estimates();
  guard.unlock();
  latency_estimates theirs;
  try {
    theirs = share_latencies(options().table_file, ours, steady_moment(),
                             std::chrono::system_clock::now().time_since_epoch());
    warned_ = false;
  } catch (const std::exception& fault) {
    if (!std::exchange(warned_, true)) owner_->errors()->warn(fault.what());
  }
  guard.lock();
  table_.adopt(theirs, steady_moment());
  // Often enough that what one process measures saves the others their probes.
  share_at_ = deadline_after(options().time_to_live / 3);
}

}  // namespace flyball::detail

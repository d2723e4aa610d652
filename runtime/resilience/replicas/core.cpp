#include "resilience/replicas/core.hpp"

#include <algorithm>
#include <chrono>
#include <exception>
#include <utility>
#include <vector>

#include "resilience/chore.hpp"
#include "resilience/race.hpp"
#include "resilience/replicas/table_file.hpp"

namespace flyball::detail {

replica_core::replica_core(std::shared_ptr<scheduler> owner, replica_table table,
                           replica_set::probe ping)
    : owner_(std::move(owner)), ping_(std::move(ping)), table_(std::move(table)) {}

void replica_core::open() {
  share();
  reschedule();
}

void replica_core::close() noexcept {
  if (!owner_->in_same_process()) return;
  std::unique_lock guard(mutex_);
  closed_ = true;
  auto stopping = probes_;
  guard.unlock();
  owner_->timers().clear(*this);
  for (auto& [replica, one] : stopping) one.stop.request_stop();
  guard.lock();
  chore_ended_.wait(guard, [this] { return probes_.empty() && !sharing_; });
  guard.unlock();
  ping_ = nullptr;
  share();
}

void replica_core::reschedule() {
  const std::lock_guard guard(mutex_);
  clock::time_point next = share_at_;
  if (const auto due = table_.next_probe()) {
    next = std::min(next, clock::time_point(std::max(*due, steady_moment())));
  }
  for (const auto& [replica, one] : probes_) next = std::min(next, one.give_up_at);
  if (!closed_ && next != clock::time_point::max()) owner_->timers().set(shared_from_this(), next);
}

void replica_core::ring() noexcept {
  std::unique_lock guard(mutex_);
  const clock::time_point now = clock::now();
  const std::vector<std::size_t> due = table_.begin_probes(now.time_since_epoch());
  std::vector<std::stop_source> late;
  for (auto& [replica, one] : probes_) {
    if (one.give_up_at > now) continue;
    one.give_up_at = clock::time_point::max();
    late.push_back(one.stop);
  }
  const bool time_to_share = share_at_ <= now;
  if (time_to_share) share_at_ = clock::time_point::max();
  guard.unlock();

  for (const std::stop_source& one : late) ask_to_stop(one);
  const auto self = shared_from_this();
  for (const std::size_t replica : due) post_chore(*owner_, [=] { self->probe(replica); });
  if (time_to_share) {
    post_chore(*owner_, [self] {
      std::unique_lock still_open(self->mutex_);
      if (self->closed_) return;
      self->sharing_ = true;
      still_open.unlock();
      const blocking_scope beside_the_work;
      self->share();
      self->reschedule();
    });
  }
  reschedule();
}

void replica_core::probe(std::size_t replica) {
  std::stop_source stop;
  std::unique_lock guard(mutex_);
  if (closed_) return;
  probes_[replica] = {.stop = stop, .give_up_at = deadline_after(options().probe_timeout)};
  guard.unlock();
  reschedule();

  const blocking_scope beside_the_work;
  const std::stop_callback with_pool(owner_->stop_token(), [&stop] { stop.request_stop(); });
  const moment began = steady_moment();
  bool answered = false;
  try {
    answered = ping_(table_.name(replica), stop.get_token()) && !stop.stop_requested();
  } catch (...) {
    answered = false;
  }
  const moment now = steady_moment();

  guard.lock();
  table_.probed(replica, answered ? std::optional<seconds>(now - began) : std::nullopt, now);
  probes_.erase(replica);
  chore_ended_.notify_all();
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
  sharing_ = false;
  chore_ended_.notify_all();
}

}  // namespace flyball::detail

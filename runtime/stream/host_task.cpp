#include "stream/host_task.hpp"

#include <algorithm>
#include <chrono>

namespace flyball::detail {

host_task::host_task(worker& self, std::deque<stage>& stages, mailbox& post)
    : self_(&self),
      stages_(&stages),
      post_(&post),
      uses_own_pool_(std::ranges::any_of(
          stages, [&self](const stage& one) { return &one.owner() == &self.owner(); })) {}

void host_task::lend_or_reclaim_slot(clock::time_point now) {
  using namespace std::chrono_literals;
  if (std::ranges::any_of(*stages_, [](const stage& one) { return one.posted_jobs() > 0; }))
    had_jobs_at_ = now;
  // With no job out it is waiting for input, which another task may have to provide.
  if (!uses_own_pool_ && now - had_jobs_at_ < 20ms) {
    slot_lent_.reset();
    return;
  }
  // An old run may never end, and must not keep other tasks waiting.
  const bool lasts = now - began_ >= 1s || now - had_jobs_at_ >= 250ms;
  if (!slot_lent_ && (lasts || self_->owner().workers().has_few_blocked())) slot_lent_.emplace();
}

void host_task::rest(std::size_t jobs, clock::time_point until, bool may_run) {
  constexpr std::chrono::milliseconds longest_in_slot{20};
  const clock::time_point now = clock::now();
  lend_or_reclaim_slot(now);
  if (!slot_lent_) until = std::min(until, now + longest_in_slot);
  const bool on_its_own =
      uses_own_pool_ && (!slot_lent_ || self_->owner().workers().lacks_threads());
  if (on_its_own) waits_.clear();
  // Nothing tells it when a destination has room.
  if (on_its_own && self_->owner().destinations().in_use())
    until = std::min(until, now + longest_in_slot);
  const bool ran = (may_run && on_its_own && run_own_job(until)) || run_job_as_guest(may_run);
  if (!ran) post_->await(jobs, until);
  if (post_->has_jobs()) waits_.clear();
}

bool host_task::run_own_job(clock::time_point until) {
  for (stage& one : *stages_) {
    if (&one.owner() != &self_->owner() || one.posted_jobs() == 0) continue;
    if (one.runner().is_destined()) {
      const worker_set& workers = self_->owner().workers();
      if (!workers.is_paused() && !workers.is_held() && one.runner().run_queued(*self_))
        return true;
      continue;
    }
    const turn mine(*self_, [until] { return clock::now() < until; });
    if (mine && one.runner().run_queued(*self_)) return true;
  }
  return false;
}

bool host_task::run_job_as_guest(bool may_run) {
  if (post_->has_jobs()) return false;
  for (stage& one : *stages_) {
    if (&one.owner() != &self_->owner() && one.posted_jobs() > 0 &&
        std::ranges::count(waits_, &one, &stage_elsewhere::which) == 0) {
      waits_.emplace_back(one);
    }
  }
  for (stage_elsewhere& one : waits_) {
    if (worker* const guest = one.waiting.break_jam(may_run)) {
      const guest_visit abroad(*guest);
      if (one.which->runner().run_queued(*guest)) return true;
    }
  }
  return false;
}

}  // namespace flyball::detail

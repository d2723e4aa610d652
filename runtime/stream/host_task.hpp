// How a run rests when a task has called run(), by the rules of scheduler/waiting.hpp.
//
// On the task's own pool it would rather wait outside the limit, as running a handler keeps it from
// its books. But each stand-in may start another such run, so once as many tasks are blocked as the
// limit allows to run, a young run keeps its slot and runs its own jobs.
#pragma once

#include <deque>
#include <list>
#include <optional>

#include "scheduler/foreign_wait.hpp"
#include "scheduler/scheduler.hpp"
#include "stream/stage.hpp"

namespace flyball::detail {

class host_task {
 public:
  host_task(worker& self, std::deque<stage>& stages, mailbox& post);

  // As mailbox::await(). With `may_run`, it may run a job instead.
  void rest(std::size_t jobs, clock::time_point until, bool may_run);

 private:
  struct stage_elsewhere {
    explicit stage_elsewhere(stage& one)
        : which(&one), waiting(one.owner(), {.needs = &one.runner()}) {}

    stage* which;
    foreign_wait waiting;
  };

  void lend_or_reclaim_slot(clock::time_point now);
  [[nodiscard]] bool run_own_job(clock::time_point until);
  [[nodiscard]] bool run_job_as_guest(bool may_run);

  worker* self_;
  std::deque<stage>* stages_;
  mailbox* post_;
  bool uses_own_pool_ = false;
  clock::time_point began_ = clock::now();
  clock::time_point had_jobs_at_ = began_;
  std::optional<blocking_scope> slot_lent_;
  std::list<stage_elsewhere> waits_;  // until a job comes back
};

}  // namespace flyball::detail

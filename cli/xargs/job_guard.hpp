// A process that kills the jobs if the runner dies without ending them, as by SIGKILL.
#pragma once

#include <sys/types.h>

#include <span>

#include <flyball/detail/pinned.hpp>

#include "support/files.hpp"

namespace flyball::xargs {

// It has a session of its own and sleeps until the runner has gone, so a job costs it nothing. Make
// it before any file is opened, as it inherits them. If no process can be had, jobs go unguarded.
class job_guard : detail::pinned {
 public:
  job_guard();
  ~job_guard();

  // Safe between vfork() and exec.
  void set_watched(pid_t group, bool is_watched) const noexcept;

 private:
  std::span<bool> watched_;  // by process group, in memory that both processes share
  detail::descriptor lifeline_;
  pid_t id_ = -1;
};

}  // namespace flyball::xargs

// Starts one job.
#pragma once

#include <sys/types.h>

#include <string>
#include <vector>

#include "xargs/job_guard.hpp"

namespace flyball::xargs {

// The descriptors that become the job's standard ones.
struct job_files {
  int input;
  int output;
  int errors;
};

struct launched {
  pid_t id = 0;
  int error = 0;  // an errno, and then there is no process
};

// As execvp() does, so a script without #! is run by sh. The job leads a process group of its own,
// which `guard` watches from before the command begins.
[[nodiscard]] launched launch(std::vector<std::string>& words, job_files files,
                              const job_guard& guard);

}  // namespace flyball::xargs

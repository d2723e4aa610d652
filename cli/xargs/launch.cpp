#include "xargs/launch.hpp"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>

namespace flyball::xargs {
namespace {

// It shares the runner's memory, so it makes system calls only. The runner has no signal handlers.
[[noreturn]] void become_job(char* const* arguments, job_files files, const job_guard& guard,
                             volatile int& error) {
  setpgid(0, 0);
  guard.set_watched(getpid(), true);
  prctl(PR_SET_PDEATHSIG, SIGKILL);  // in case the guard is killed with the runner
  dup2(files.input, STDIN_FILENO);
  dup2(files.output, STDOUT_FILENO);
  dup2(files.errors, STDERR_FILENO);
  sigset_t none;
  sigemptyset(&none);
  pthread_sigmask(SIG_SETMASK, &none, nullptr);
  execvp(arguments[0], arguments);
  error = errno;
  _exit(1);
}

// posix_spawn() would leave a moment in which the job runs and the guard does not know of it.
[[gnu::noinline]] pid_t fork_job(char* const* arguments, job_files files, const job_guard& guard,
                                 volatile int& error) {
  const pid_t id = vfork();  // NOLINT(bugprone-unsafe-functions)
  if (id == 0) become_job(arguments, files, guard, error);
  return id;
}

}  // namespace

launched launch(std::vector<std::string>& words, job_files files, const job_guard& guard) {
  std::vector<char*> arguments(words.size() + 1);
  std::ranges::transform(words, arguments.begin(), [](std::string& word) { return word.data(); });
  volatile int error = 0;
  const pid_t id = fork_job(arguments.data(), files, guard, error);
  if (id < 0) return {.error = errno};
  if (error == 0) return {.id = id};
  guard.set_watched(id, false);
  waitpid(id, nullptr, 0);
  return {.error = error};
}

}  // namespace flyball::xargs

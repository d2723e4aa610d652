#include "xargs/job_guard.hpp"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>

namespace flyball::xargs {
namespace {

// A job that is still starting holds the lifeline too, so it is on the list before that closes.
[[noreturn]] void guard_jobs(int lifeline, std::span<const bool> watched) {
  setsid();
  prctl(PR_SET_NAME, "job-guard");  // which `killall -9 flyball` passes over
  for (const int number : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) close(number);
  for (char nothing = 0; read(lifeline, &nothing, 1) < 0 && errno == EINTR;) {
  }
  for (std::size_t group = 2; group < watched.size(); ++group) {
    if (watched[group]) kill(-static_cast<pid_t>(group), SIGKILL);
  }
  _exit(0);
}

}  // namespace

job_guard::job_guard() {
  constexpr std::size_t most_process_ids = std::size_t{1} << 22U;  // Linux's PID_MAX_LIMIT
  void* const shared =
      mmap(nullptr, most_process_ids, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (shared == MAP_FAILED) return;
  watched_ = {static_cast<bool*>(shared), most_process_ids};
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return;
  const detail::descriptor far_end(ends[0]);
  lifeline_ = detail::descriptor(ends[1]);
  id_ = fork();
  if (id_ != 0) return;
  close(lifeline_.get());
  guard_jobs(far_end.get(), watched_);
}

job_guard::~job_guard() {
  if (id_ > 0 && kill(id_, SIGKILL) == 0) waitpid(id_, nullptr, 0);
  if (!watched_.empty()) munmap(watched_.data(), watched_.size());
}

void job_guard::set_watched(pid_t group, bool is_watched) const noexcept {
  if (const auto place = static_cast<std::size_t>(group); place < watched_.size())
    watched_[place] = is_watched;
}

}  // namespace flyball::xargs

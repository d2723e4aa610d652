#include "processes.hpp"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <stdexcept>
#include <string_view>
#include <system_error>

#include <fmt/core.h>

namespace flyball::workloads {

std::minstd_rand& dice() {
  static thread_local std::minstd_rand own(std::random_device{}());
  return own;
}

double spread() { return std::uniform_real_distribution(0.5, 1.5)(dice()); }

std::shared_ptr<void> shared_bytes(std::size_t size) {
  void* const memory =
      mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED)
    throw std::system_error(errno, std::generic_category(), "cannot map memory");
  return {memory, [size](void* start) { munmap(start, size); }};
}

child_process::child_process(const std::function<void()>& body) {
  const pid_t parent = getpid();
  id_ = fork();
  if (id_ < 0) throw std::system_error(errno, std::generic_category(), "cannot start a process");
  if (id_ > 0) return;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  std::signal(SIGINT, SIG_IGN);
  std::signal(SIGTERM, SIG_IGN);
  try {
    if (getppid() == parent) body();
  } catch (const std::exception& error) {
    std::string_view(error.what()).copy(static_cast<char*>(message_.get()), message_bytes - 1);
    _exit(1);
  }
  _exit(0);
}

child_process::~child_process() {
  signal(SIGKILL);
  while (id_ > 0 && waitpid(id_, nullptr, 0) < 0 && errno == EINTR) {
  }
}

void child_process::signal(int number) const {
  if (id_ > 0) kill(id_, number);
}

bool child_process::ended() {
  int status = 0;
  if (id_ > 0 && waitpid(id_, &status, WNOHANG) == 0) return false;
  id_ = 0;
  if (WIFSIGNALED(status)) {
    throw std::runtime_error(
        fmt::format("a process of the run was killed by signal {}", WTERMSIG(status)));
  }
  if (status != 0) throw std::runtime_error(static_cast<const char*>(message_.get()));
  return true;
}

}  // namespace flyball::workloads

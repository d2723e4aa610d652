#include "xargs/children.hpp"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <csignal>
#include <thread>

#include <flyball/detail/pinned.hpp>

#include "scheduler/machine.hpp"

namespace flyball::xargs {

using namespace std::chrono_literals;

class children::process : detail::pinned {
 public:
  explicit process(children& owner) : owner_(&owner) {}
  ~process() {
    if (id_ > 0) static_cast<void>(reap(true));
  }

  // Returns an errno, or 0.
  int start(std::vector<std::string>& words) {
    std::array<detail::descriptor, 2> writers;
    for (std::size_t stream = 0; stream < (owner_->one_pipe_ ? 1U : 2U); ++stream) {
      std::array<int, 2> ends{};
      if (pipe2(ends.data(), O_CLOEXEC) != 0) return errno;
      watched_.at(stream) = detail::descriptor(ends[0]);
      writers.at(stream) = detail::descriptor(ends[1]);
    }
    if (const int error = spawn(words, writers[0].get(), writers[owner_->one_pipe_ ? 0 : 1].get()))
      return error;
    // Without this (before Linux 5.3) the end is noticed by looking now and then.
    watched_[exit_watch] = detail::descriptor(static_cast<int>(syscall(SYS_pidfd_open, id_, 0)));
    const std::lock_guard guard(owner_->mutex_);
    owner_->groups_[id_] = {};
    if (const int number = owner_->interrupted_by_) signal(number);
    return 0;
  }

  // The leader is not reaped until the end, so its number cannot be another's by now.
  void signal(int number) const { kill(-id_, number); }

  // Until the job has ended and its output is closed. Returns whether it ran out of time.
  bool follow(const output_sink& take) {
    // For a job to clean up after SIGTERM, and for what it left in the background to finish
    // writing.
    constexpr seconds grace = 1s;
    const auto running_time = [this, began = steady::now()] {
      return seconds(steady::now() - began) - held_up_;
    };
    seconds alarm = owner_->timeout_.value_or(seconds::max());
    bool timed_out = false;
    for (bool exited = false; !exited || watched_[0] || watched_[1];) {
      const bool blind = !exited && !watched_[exit_watch];
      const seconds left =
          std::clamp<seconds>(alarm - running_time(), 0s, blind ? seconds(2ms) : 1h);
      const bool may_have_exited = pump(left, take) || blind;
      const seconds now = running_time();
      if (!exited && may_have_exited && has_exited()) {
        exited = true;
        watched_[exit_watch] = {};
        alarm = now + grace;
      } else if (now >= alarm && exited) {
        break;
      } else if (now >= alarm) {
        signal(std::exchange(timed_out, true) ? SIGKILL : SIGTERM);
        alarm = now + grace;
      }
    }
    return timed_out;
  }

  ending reap(bool kill_the_rest) {
    {
      const std::lock_guard guard(owner_->mutex_);
      if (kill_the_rest || owner_->interrupted_by_ != 0) signal(SIGKILL);
      owner_->groups_.erase(id_);
    }
    int status = 0;
    waitpid(std::exchange(id_, 0), &status, 0);
    return WIFEXITED(status) ? ending{ending::kind::exited, WEXITSTATUS(status)}
                             : ending{ending::kind::signalled, WTERMSIG(status)};
  }

 private:
  static constexpr std::size_t exit_watch = 2;

  int spawn(std::vector<std::string>& words, int output, int errors) {
    std::vector<char*> arguments(words.size() + 1);
    std::ranges::transform(words, arguments.begin(), [](std::string& word) { return word.data(); });

    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_adddup2(&files, output, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&files, errors, STDERR_FILENO);
    posix_spawn_file_actions_addopen(&files, STDIN_FILENO, "/dev/null", O_RDONLY, 0);

    posix_spawnattr_t setup;
    posix_spawnattr_init(&setup);
    sigset_t signals;
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&setup, &signals);
    for (const int number : {SIGINT, SIGQUIT, SIGTERM, SIGPIPE, SIGXFSZ})
      sigaddset(&signals, number);
    posix_spawnattr_setsigdefault(&setup, &signals);
    posix_spawnattr_setflags(
        &setup, POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);

    const int error = posix_spawnp(&id_, arguments[0], &files, &setup, arguments.data(), environ);
    posix_spawnattr_destroy(&setup);
    posix_spawn_file_actions_destroy(&files);
    if (error != 0) id_ = 0;
    return error;
  }

  // Waits for output or the end, and passes output on. Returns whether the end was signalled.
  bool pump(seconds longest, const output_sink& take) {
    std::array<pollfd, 3> waits{};
    std::ranges::transform(watched_, waits.begin(), [](const detail::descriptor& file) {
      return pollfd{.fd = file.get(), .events = POLLIN, .revents = 0};
    });
    poll(waits.data(), waits.size(),
         static_cast<int>(std::chrono::ceil<std::chrono::milliseconds>(longest).count()));
    for (std::size_t stream = 0; stream < exit_watch; ++stream) {
      if (waits.at(stream).revents == 0) continue;
      std::array<char, 65536>
          bytes;  // NOLINT(*-member-init): a full pipe, and zeroing it would cost more than `true`
      const ssize_t got = read(watched_.at(stream).get(), bytes.data(), bytes.size());
      if (got > 0) {
        const steady::time_point before = steady::now();
        take(stream, {bytes.data(), static_cast<std::size_t>(got)});
        if (const seconds took = steady::now() - before; took > 50ms) held_up_ += took;
      } else {
        watched_.at(stream) = {};
      }
    }
    return waits[exit_watch].revents != 0;
  }

  [[nodiscard]] bool has_exited() const {
    siginfo_t news{};
    return waitid(P_PID, static_cast<id_t>(id_), &news, WEXITED | WNOHANG | WNOWAIT) != 0 ||
           news.si_pid != 0;
  }

  children* owner_;
  pid_t id_ = 0;
  seconds held_up_{0};  // by a slow reader of the output, which is not the job's fault
  std::array<detail::descriptor, 3> watched_;
};

ending children::run(std::vector<std::string> words, const output_sink& take,
                     const std::stop_token& stop) {
  process child(*this);
  // A shortage may pass when other jobs end.
  for (steady::time_point patient_until = steady::now() + 10s;;) {
    const int error = child.start(words);
    if (error == 0) break;
    if (running() > 0) patient_until = steady::now() + 10s;
    const bool shortage = error == EAGAIN || error == ENOMEM || error == EMFILE || error == ENFILE;
    if (!shortage || steady::now() > patient_until) return {ending::kind::unstartable, error};
    std::this_thread::sleep_for(20ms);
    if (interrupted_by_ != 0) return {};
  }
  bool timed_out = false;
  {
    const std::stop_callback cut(stop, [&child] { child.signal(SIGKILL); });
    timed_out = child.follow(take);
  }
  const ending end = child.reap(timed_out);
  if (interrupted_by_ != 0) return {ending::kind::interrupted, 0};
  return timed_out ? ending{ending::kind::timed_out, 0} : end;
}

void children::signal_all(int number) {
  const std::lock_guard guard(mutex_);
  for (const auto& [id, one] : groups_) kill(-id, number);
}

void children::interrupt(int number) {
  interrupted_by_ = number;
  signal_all(number);
  signal_all(SIGCONT);
}

std::size_t children::running() const {
  const std::lock_guard guard(mutex_);
  return groups_.size();
}

seconds children::cpu_time() {
  // Short jobs are counted well enough when they end, and reading /proc is dear.
  constexpr auto long_enough = 200ms;
  const steady::time_point now = steady::now();
  std::unique_lock guard(mutex_);
  if (now - scanned_at_ > long_enough / 2 && std::ranges::any_of(groups_, [&](const auto& one) {
        return now - one.second.started > long_enough;
      })) {
    scanned_at_ = now;
    guard.unlock();
    const std::map<pid_t, seconds> used = detail::cpu_time_by_group();
    guard.lock();
    for (auto& [id, one] : groups_) one.cpu = used.contains(id) ? used.at(id) : one.cpu;
  }
  rusage ended{};
  getrusage(RUSAGE_CHILDREN, &ended);
  seconds total = std::chrono::seconds(ended.ru_utime.tv_sec + ended.ru_stime.tv_sec) +
                  std::chrono::microseconds(ended.ru_utime.tv_usec + ended.ru_stime.tv_usec);
  for (const auto& [id, one] : groups_) total += one.cpu;
  return total;
}

}  // namespace flyball::xargs

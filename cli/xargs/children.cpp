#include "xargs/children.hpp"

#include <fcntl.h>
#include <poll.h>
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

#include "xargs/job_room.hpp"
#include "xargs/launch.hpp"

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
    const std::size_t pipes = owner_->terms_.one_pipe ? 1 : 2;
    for (std::size_t stream = 0; stream < pipes; ++stream) {
      std::array<int, 2> ends{};
      if (pipe2(ends.data(), O_CLOEXEC) != 0) return errno;
      watched_.at(stream) = detail::descriptor(ends[0]);
      writers.at(stream) = detail::descriptor(ends[1]);
    }
    const auto [id, error] =
        launch(words,
               {.input = owner_->terms_.shares_input ? STDIN_FILENO : owner_->no_input_.get(),
                .output = writers[0].get(),
                .errors = writers.at(pipes - 1).get()},
               *owner_->guard_);
    if (error != 0) return error;
    id_ = id;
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
    const auto running_time = [this, began = owner_->now()] {
      return owner_->now() - began - held_up_;
    };
    seconds alarm = owner_->terms_.timeout.value_or(seconds::max());
    bool timed_out = false;
    for (bool exited = false; !exited || watched_[0] || watched_[1];) {
      const bool blind = !exited && !watched_[exit_watch];
      const seconds left = std::clamp<seconds>(alarm - running_time(), 0s, blind ? 2ms : 500ms);
      const bool may_have_exited = pump(left, take) || blind;
      if (stopped_by() != 0) break;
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
    const int stop_signal = stopped_by();
    {
      const std::lock_guard guard(owner_->mutex_);
      if (kill_the_rest || owner_->interrupted_by_ != 0) signal(SIGKILL);
      owner_->groups_.erase(id_);
    }
    owner_->guard_->set_watched(id_, false);
    // What runs as another user, as sudo does, cannot be killed, and stays stopped until the end.
    const int manner = stop_signal != 0 && kill(id_, SIGKILL) != 0 ? WNOHANG : 0;
    int status = 0;
    waitpid(std::exchange(id_, 0), &status, manner);
    if (stop_signal != 0) return {ending::kind::signalled, stop_signal};
    return WIFEXITED(status) ? ending{ending::kind::exited, WEXITSTATUS(status)}
                             : ending{ending::kind::signalled, WTERMSIG(status)};
  }

 private:
  static constexpr std::size_t exit_watch = 2;

  [[nodiscard]] int stopped_by() const {
    if (!owner_->has_terminal_) return 0;
    const std::lock_guard guard(owner_->mutex_);
    return owner_->groups_.at(id_).stopped_by;
  }

  // Waits for output or the end, and passes output on. Returns whether the end was signalled.
  bool pump(seconds longest, const output_sink& take) {
    std::array<pollfd, 3> waits{};
    std::ranges::transform(watched_, waits.begin(), [](const detail::descriptor& file) {
      return pollfd{.fd = file.get(), .events = POLLIN, .revents = 0};
    });
    const auto wait = std::chrono::ceil<std::chrono::milliseconds>(longest);
    if (poll(waits.data(), waits.size(), static_cast<int>(wait.count())) == 0) pass_on(take, 0, {});
    for (std::size_t stream = 0; stream < exit_watch; ++stream) {
      if (waits.at(stream).revents == 0) continue;
      std::array<char, 65536>
          bytes;  // NOLINT(*-member-init): a full pipe, and zeroing it would cost more than `true`
      const ssize_t got = read(watched_.at(stream).get(), bytes.data(), bytes.size());
      if (got > 0) {
        pass_on(take, stream, {bytes.data(), static_cast<std::size_t>(got)});
      } else {
        watched_.at(stream) = {};
      }
    }
    return waits[exit_watch].revents != 0;
  }

  void pass_on(const output_sink& take, std::size_t stream, std::string_view bytes) {
    const seconds before = owner_->now();
    take(stream, bytes);
    if (const seconds took = owner_->now() - before; took > 50ms) held_up_ += took;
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

children::children(terms given, const job_guard& guard)
    : guard_(&guard),
      terms_(given),
      no_input_("/dev/null", O_RDONLY),
      has_terminal_(detail::descriptor(open("/dev/tty", O_RDONLY | O_NONBLOCK | O_CLOEXEC))) {}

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

seconds children::now() {
  const std::lock_guard guard(mutex_);
  return clock_.read(steady::now().time_since_epoch());
}

void children::tick() {
  std::unique_lock guard(mutex_);
  const seconds time = clock_.read(steady::now().time_since_epoch());
  clock_.woke();
  clock_.wake_by(time + tick_interval);
  if (!has_terminal_) return;
  for (siginfo_t news{}; waitid(P_ALL, 0, &news, WSTOPPED | WNOHANG) == 0 && news.si_pid != 0;
       news = {}) {
    note_stop(news.si_pid, news.si_status);
  }
  // The terminal stops a whole group, but a leader such as timeout(1) ignores that.
  scan_groups(guard, 500ms);
}

void children::note_stop(pid_t id, int signal) {
  const auto found = groups_.find(id);
  if (found == groups_.end() || (signal != SIGTTIN && signal != SIGTTOU)) return;
  found->second.stopped_by = signal;
  kill(-id, SIGKILL);
}

void children::scan_groups(std::unique_lock<std::mutex>& held, seconds interval) {
  const steady::time_point time = steady::now();
  const auto is_old = [&](const auto& one) { return time - one.second.started > 2 * interval; };
  if (time - scanned_at_ <= interval || std::ranges::none_of(groups_, is_old)) return;
  scanned_at_ = time;
  held.unlock();
  const std::map<pid_t, group_reading> readings = read_process_groups();
  held.lock();
  for (auto& [id, one] : groups_) {
    const auto found = readings.find(id);
    if (found == readings.end()) continue;
    one.cpu = found->second.cpu;
    if (has_terminal_) note_stop(id, found->second.stopped_by);
  }
}

seconds children::cpu_time() {
  std::unique_lock guard(mutex_);
  scan_groups(guard, 100ms);  // short jobs are counted well enough when they end
  rusage ended{};
  getrusage(RUSAGE_CHILDREN, &ended);
  seconds total = std::chrono::seconds(ended.ru_utime.tv_sec + ended.ru_stime.tv_sec) +
                  std::chrono::microseconds(ended.ru_utime.tv_usec + ended.ru_stime.tv_usec);
  for (const auto& [id, one] : groups_) total += one.cpu;
  return total;
}

}  // namespace flyball::xargs

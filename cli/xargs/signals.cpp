#include "xargs/signals.hpp"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <utility>

namespace flyball::xargs {

using namespace std::chrono_literals;

namespace {

bool is_ignored(int number) {
  struct sigaction present{};
  sigaction(number, nullptr, &present);
  return present.sa_handler == SIG_IGN;
}

// Lets a diverted signal have its usual effect.
void raise_undiverted(int number) {
  sigset_t only;
  sigemptyset(&only);
  sigaddset(&only, number);
  std::raise(number);
  pthread_sigmask(SIG_UNBLOCK, &only, nullptr);
  pthread_sigmask(SIG_BLOCK, &only, nullptr);
}

[[noreturn]] void act_as_init(pid_t runner, const sigset_t& blocked) {
  for (;;) {
    siginfo_t news{};
    const int number = sigwaitinfo(&blocked, &news);
    // What the terminal sends has reached the runner already.
    if (number > 0 && number != SIGCHLD && news.si_code != SI_KERNEL) kill(runner, number);
    int status = 0;
    for (pid_t ended = 0; (ended = waitpid(-1, &status, WNOHANG)) > 0;) {
      if (ended == runner) _exit(WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status));
    }
  }
}

}  // namespace

detail::descriptor divert_signals() {
  // Jobs inherit the last two, by which one that wants the terminal is found out.
  for (const int number : {SIGCHLD, SIGTTIN, SIGTTOU}) std::signal(number, SIG_DFL);
  sigset_t taken;
  sigemptyset(&taken);
  for (const int number : {SIGHUP, SIGINT, SIGTERM, SIGQUIT, SIGTSTP}) {
    if (!is_ignored(number)) sigaddset(&taken, number);
  }
  detail::descriptor arrivals(signalfd(-1, &taken, SFD_CLOEXEC));
  if (!arrivals) detail::throw_file_error("watch for", "signals");
  // Failed writes become errors.
  for (const int number : {SIGPIPE, SIGXFSZ}) sigaddset(&taken, number);
  pthread_sigmask(SIG_BLOCK, &taken, nullptr);
  return arrivals;
}

void die_by(int number) {
  const rlimit no_core{};  // after the tidying up, one would show nothing
  setrlimit(RLIMIT_CORE, &no_core);
  raise_undiverted(number);
}

void step_down_from_process_one() {
  if (getpid() != 1) return;
  std::signal(SIGCHLD, SIG_DFL);
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, &before);
  if (const pid_t runner = fork(); runner > 0) act_as_init(runner, all);
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
}

signal_watch::signal_watch(const detail::descriptor& signals, children& jobs, std::stop_source stop,
                           std::function<void()> tick)
    : signals_(signals.get()),
      jobs_(&jobs),
      stop_(std::move(stop)),
      tick_(std::move(tick)),
      thread_([this](const std::stop_token& leave) { watch(leave); }) {}

void signal_watch::watch(const std::stop_token& leave) {
  // After that, something that no signal reaches is in the way: a full pipe, or a lost server.
  constexpr auto last_words = 3s;
  const detail::descriptor bell(eventfd(0, EFD_CLOEXEC));
  const std::stop_callback ring(leave, [&] { eventfd_write(bell.get(), 1); });
  while (!leave.stop_requested()) {
    std::array<pollfd, 2> waits{{{signals_, POLLIN, 0}, {bell.get(), POLLIN, 0}}};
    jobs_->tick();
    if (poll(waits.data(), waits.size(), children::tick_interval.count()) == 0) tick_();
    signalfd_siginfo news{};
    if (waits[0].revents != 0 && read(signals_, &news, sizeof news) > 0)
      handle(static_cast<int>(news.ssi_signo));
    if (steady::now() >= kill_at_.load()) jobs_->interrupt(SIGKILL);
    if (steady::now() - last_words >= kill_at_.load()) {
      die_by(caught_);
      _exit(128 + caught_);
    }
  }
}

void signal_watch::handle(int number) {
  if (number == SIGTSTP) {
    jobs_->signal_all(SIGSTOP);
    raise_undiverted(SIGTSTP);  // which Linux discards if no shell could resume the run
    jobs_->signal_all(SIGCONT);
  } else if (caught_ != 0) {
    kill_at_ = std::min(kill_at_.load(), steady::now());
  } else {
    begin_exit(number, number);
  }
}

void signal_watch::begin_exit(int number, int for_jobs) {
  constexpr auto time_to_clean_up = 5s;
  if (int none = 0; !caught_.compare_exchange_strong(none, number)) return;
  kill_at_ = steady::now() + time_to_clean_up;
  stop_.request_stop();
  jobs_->interrupt(for_jobs);
}

}  // namespace flyball::xargs

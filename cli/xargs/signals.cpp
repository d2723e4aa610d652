#include "xargs/signals.hpp"

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <array>
#include <utility>

namespace flyball::xargs {

using namespace std::chrono_literals;

detail::descriptor divert_signals() {
  // Failed writes become errors. Jobs are not in the terminal's foreground, and inherit the last
  // two, so one that asks for a password fails instead of hanging.
  for (const int number : {SIGPIPE, SIGXFSZ, SIGTTIN, SIGTTOU}) std::signal(number, SIG_IGN);
  std::signal(SIGCHLD, SIG_DFL);
  sigset_t taken;
  sigemptyset(&taken);
  for (const int number : {SIGINT, SIGTERM, SIGQUIT, SIGTSTP}) sigaddset(&taken, number);
  struct sigaction hangup{};
  sigaction(SIGHUP, nullptr, &hangup);
  if (hangup.sa_handler != SIG_IGN) sigaddset(&taken, SIGHUP);  // it is, under nohup
  detail::descriptor arrivals(signalfd(-1, &taken, SFD_CLOEXEC));
  if (!arrivals) detail::throw_file_error("watch for", "signals");
  pthread_sigmask(SIG_BLOCK, &taken, nullptr);
  return arrivals;
}

signal_watch::signal_watch(const detail::descriptor& signals, children& jobs, std::stop_source stop,
                           std::function<void()> tick)
    : signals_(signals.get()),
      jobs_(&jobs),
      stop_(std::move(stop)),
      tick_(std::move(tick)),
      thread_([this](const std::stop_token& leave) { watch(leave); }) {}

void signal_watch::watch(const std::stop_token& leave) {
  constexpr int tick_ms = 50;
  // After that, something that no signal reaches is in the way: a full pipe, or a lost server.
  constexpr auto last_words = 3s;
  const detail::descriptor bell(eventfd(0, EFD_CLOEXEC));
  const std::stop_callback ring(leave, [&] { eventfd_write(bell.get(), 1); });
  while (!leave.stop_requested()) {
    std::array<pollfd, 2> waits{{{signals_, POLLIN, 0}, {bell.get(), POLLIN, 0}}};
    if (poll(waits.data(), waits.size(), tick_ms) == 0) tick_();
    signalfd_siginfo news{};
    if (waits[0].revents != 0 && read(signals_, &news, sizeof news) > 0)
      handle(static_cast<int>(news.ssi_signo));
    if (steady::now() >= kill_at_.load()) jobs_->interrupt(SIGKILL);
    if (steady::now() - last_words >= kill_at_.load()) _exit(128 + caught_);
  }
}

void signal_watch::handle(int number) {
  if (number == SIGTSTP) {
    jobs_->signal_all(SIGSTOP);
    std::raise(SIGSTOP);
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

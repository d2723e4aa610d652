// The jobs as a stream: the handler runs a process, and the sink prints and logs it.
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <system_error>

#include <flyball/restart.hpp>
#include <flyball/stream.hpp>

#include "scheduler/machine.hpp"
#include "scheduler/room.hpp"
#include "scheduler/tuner.hpp"
#include "xargs/children.hpp"
#include "xargs/command_line.hpp"
#include "xargs/console.hpp"
#include "xargs/job_log.hpp"
#include "xargs/job_source.hpp"
#include "xargs/progress.hpp"
#include "xargs/signals.hpp"

namespace flyball::xargs {
namespace {

// A job cannot give the pool hints.
std::string for_the_shell(std::string_view warning) {
  if (!warning.ends_with(detail::failure_hints)) return std::string(warning);
  warning.remove_suffix(detail::failure_hints.size());
  return std::string(warning) + "If the items are at fault, -P N runs a fixed number of jobs";
}

using namespace std::chrono_literals;

bool output_and_errors_share_a_file() {
  struct stat output{};
  struct stat errors{};
  return fstat(STDOUT_FILENO, &output) == 0 && fstat(STDERR_FILENO, &errors) == 0 &&
         output.st_dev == errors.st_dev && output.st_ino == errors.st_ino;
}

// A line end in the key must not end the comment.
std::string as_comment(std::string key) {
  std::ranges::replace_if(key, [](unsigned char code) { return code < ' '; }, '?');
  return "  # " + (key.empty() ? "(none)" : key);
}

settings warning_to(console& screen, settings asked) {
  const auto say = [&screen](std::string_view text) { screen.say(text); };
  if (asked.redis) asked.redis->on_warning = say;
  if (asked.kafka) asked.kafka->on_warning = say;
  return asked;
}

class runner {
 public:
  explicit runner(const settings& asked) : asked_(warning_to(console_, asked)) {
    if (asked_.job_log) log_.emplace(*asked_.job_log, asked_.resume);
    // The pool would measure this process, and the jobs are others: see fit_memory().
    detail::set_room_root(pool_, std::nullopt);
    source_->on_leftover([this](job& one) { deliver(one); });
  }

  int run() {
    const std::jthread counter([this](const std::stop_token& stop) { count_items(stop); });
    const std::stop_callback on_stop(stop_.get_token(), [this] { cancel_if_idle(); });
    run_stream();
    if (watch_.caught() != 0) return 128 + watch_.caught();
    if (error_) std::rethrow_exception(error_);
    return std::max(status_, source_->dead_letters() > 0 ? 123 : 0);
  }

 private:
  void run_stream() {
    from(*source_)
        .map(
            pool_,
            [this](const job_ptr& one, const std::stop_token& cut) { return attempt(one, cut); },
            rules())
        .run([this](const job_ptr& one) { deliver(*one); }, {.ordered = asked_.keep_order,
                                                             .stop = stop_.get_token(),
                                                             .cancel = cancel_.get_token()});
  }

  options pool_options() {
    return {.min_threads = asked_.jobs.value_or(1),
            .max_threads = asked_.jobs.value_or(asked_.max_jobs),
            .name = "xargs",
            .tuning = tuning_,
            .state_file = asked_.state_file,
            .trace_file = asked_.trace_file,
            .on_warning = [this](std::string_view text) { console_.say(for_the_shell(text)); },
            .child_cpu_time = [this] { return children_.cpu_time(); },
            .rate = asked_.rate,
            .each_destination = {.rate = asked_.rate_each}};
  }

  stage_options<job_ptr> rules() {
    stage_options<job_ptr> made{
        .retry = {.max_attempts = asked_.retries + 1, .max_backoff = 3s},
        .dead_letter = [this](const job_ptr& one, const std::exception_ptr&) { give_up(*one); }};
    made.retry.only_if = [this](const std::exception_ptr&) { return !stop_.stop_requested(); };
    // Retries that were asked for by number are never refused.
    if (asked_.retries > 0)
      made.retry.budget = std::make_shared<retry_budget>(retry_budget_options{.reserve = 1e15});
    if (asked_.restart) made.restart = std::make_shared<restart_learner>(pool_);
    if (asked_.destination_of) made.destination = &job::destination;
    return made;
  }

  // After a stop, the jobs that are left may be waiting for a rate, a destination or a retry. A
  // cancel takes them back, but would kill running ones. Finished ones come back as leftovers.
  void cancel_if_idle() {
    if (stop_.stop_requested() && attempting_ == 0) cancel_.request_stop();
  }

  // On a worker. After a stop, jobs pass through without running.
  job_ptr attempt(const job_ptr& one, const std::stop_token& cut) {
    ++attempting_;
    guarded([&] {
      source_->take_up(one);
      if (!stop_.stop_requested()) try_once(*one, cut);
      source_->output_waits(*one);
    });
    if (one->end.conclusive() && !one->end.succeeded()) this_task::fail();
    if (asked_.destination_of && !stop_.stop_requested()) source_->await_printing();
    --attempting_;
    cancel_if_idle();
    return one;
  }

  void try_once(job& one, const std::stop_token& cut) {
    if (one.end.how != ending::kind::unusable) execute(one, cut);
    if (cut.stop_requested()) {
      one.end = {};
      for (spool& stream : one.output) stream.clear();
    } else if (one.end.conclusive() && !one.end.succeeded() &&
               (one.end.ends_the_run() || (asked_.halt && ++one.failures > asked_.retries))) {
      stop_.request_stop();
    }
  }

  void execute(job& one, const std::stop_token& cut) {
    for (spool& stream : one.output) stream.clear();
    one.end = {};
    one.started = std::chrono::system_clock::now();
    ++one.attempts;
    const auto began = std::chrono::steady_clock::now();
    const auto take = [&](std::size_t stream, std::string_view bytes) {
      if (asked_.line_buffer && (!asked_.keep_order || one.sequence == delivered_)) {
        if (const std::size_t whole = bytes.rfind('\n') + 1; whole > 0) {
          const auto turn = console_.turn();
          print(one, stream);
          console_.write(stream, bytes.substr(0, whole));
          bytes.remove_prefix(whole);
        }
      }
      one.output.at(stream).append(bytes);
    };
    one.end = children_.run(command_for(asked_, one), take, cut);
    one.took = std::chrono::steady_clock::now() - began;
  }

  // Under the console's turn. Returns whether it ended in the middle of a line.
  bool print(job& one, std::size_t stream) {
    bool mid_line = false;
    one.output.at(stream).drain([&](std::string_view bytes) {
      console_.write(stream, bytes);
      mid_line = !bytes.ends_with('\n');
    });
    return mid_line;
  }

  // A failure is final with Kafka, so one whose retries a stop has cut short counts as not run.
  void give_up(job& one) {
    if (asked_.kafka && stop_.stop_requested() && one.attempts <= asked_.retries &&
        !one.end.ends_the_run())
      one.end = {};
    deliver(one);
  }

  // On the calling thread. A job is logged only once all its output is out.
  void deliver(job& one) {
    const ending end = std::exchange(one.end, {});
    source_->set_printing(true);
    if (!output_failed_) {
      output_failed_ = true;
      guarded([&] {
        publish(one, end);
        output_failed_ = false;
      });
    }
    source_->output_gone(one);
    source_->set_printing(false);
    ++delivered_;
  }

  void publish(job& one, ending end) {
    {
      const auto turn = console_.turn();
      for (std::size_t stream = 0; stream < one.output.size(); ++stream) {
        if (print(one, stream) && asked_.line_buffer) console_.write(stream, "\n");
      }
    }
    one.end = end;
    if (!end.conclusive()) return;
    if (log_) log_->add(one);
    progress_.count(one.items.size(), end.succeeded());
    if (end.succeeded()) return;
    const bool stops = asked_.halt || end.ends_the_run();
    if (stops || !one.redeliverable) status_ = std::max(status_, end.exit_status());
    // A job that exits has had its own say.
    if (stops ? !std::exchange(said_why_, true) : end.how != ending::kind::exited) {
      constexpr std::size_t longest = 200;
      console_.say(fmt::format("{} {}{}", shell_text(command_for(asked_, one)).substr(0, longest),
                               end.describe(), stops ? "; starting no more jobs" : ""));
    }
  }

  // An error of the runner's own stops the run, and a reader that has gone ends it as SIGPIPE
  // would.
  template <class F>
  void guarded(const F& action) {
    try {
      action();
    } catch (const std::exception& error) {
      const auto* cause = dynamic_cast<const std::system_error*>(&error);
      if (cause != nullptr && cause->code() == std::errc::broken_pipe) watch_.abandon(SIGPIPE);
      if (!has_error_.exchange(true)) error_ = std::current_exception();
      stop_.request_stop();
    }
  }

  void count_items(const std::stop_token& stop) {
    try {
      if (console_.shows_progress()) counted_ = source_->count_items(stop).value_or(0);
    } catch (const std::exception&) {
      counted_ = 0;  // the run itself will meet the error, and say so
    }
  }

  void tick() {
    // Destinations have limits of their own, which only the bound holds together.
    const std::size_t limit = asked_.destination_of ? children_.running() : pool_.stats().limit;
    if (!asked_.jobs) fit_memory(asked_.destination_of ? bound_ : limit);
    if (!console_.shows_progress() || ++ticks_ % 4 != 0) return;
    std::optional<std::uint64_t> total = counted_ > 0 ? counted_.load() : source_->total_items();
    if (total) *total -= std::min(*total, source_->items_skipped());
    console_.show_progress(progress_.line(limit, total));
  }

  // Moving the bound starts the search over, so it is moved only when it is about to matter.
  void fit_memory(std::size_t limit) {
    rusage ended{};
    getrusage(RUSAGE_CHILDREN, &ended);
    const double largest = 1024 * static_cast<double>(ended.ru_maxrss);  // NOLINT(*-union-access)
    const std::size_t fit =
        std::min(asked_.max_jobs,
                 memory_.jobs_that_fit(children_.running(), largest).value_or(asked_.max_jobs));
    const bool too_high = fit < 4 * limit && 8 * fit < 7 * bound_;
    const bool too_low = limit >= bound_ && 2 * fit > 3 * bound_;
    if (too_high || too_low) pool_.resize(1, bound_ = fit);
  }

  console console_;
  settings asked_;
  std::unique_ptr<job_source> source_ = job_source::open(asked_);
  tuning tuning_ = asked_.jobs ? tuning() : source_->own_tuning();
  // Not sooner, so that a signal ends a wait for a server. The queues' threads block all signals.
  detail::descriptor signals_ = divert_signals();
  std::optional<job_log> log_;
  children children_{asked_.timeout, output_and_errors_share_a_file()};
  std::stop_source stop_;
  std::stop_source cancel_;
  std::atomic<std::size_t> attempting_{0};

  std::atomic<std::uint64_t> delivered_{0};
  int status_ = 0;
  bool said_why_ = false;
  bool output_failed_ = false;
  std::atomic<bool> has_error_{false};
  std::exception_ptr error_;

  progress progress_;
  std::atomic<std::uint64_t> counted_{0};
  std::uint64_t ticks_ = 0;
  detail::memory_gauge memory_;
  std::size_t bound_ = asked_.max_jobs;

  pool pool_{pool_options()};
  signal_watch watch_{signals_, children_, stop_, [this] { tick(); }};
};

}  // namespace

int run_jobs(const settings& asked) { return runner(asked).run(); }

int print_jobs(const settings& asked) {
  const std::unique_ptr<job_source> jobs = job_source::open(asked);
  from(*jobs).run([&](const job_ptr& one) {
    std::string line = shell_text(command_for(asked, *one));
    if (asked.destination_of) line += as_comment(one->destination);
    detail::write_all(STDOUT_FILENO, line + "\n", "standard output");
    jobs->output_gone(*one);
  });
  return 0;
}

}  // namespace flyball::xargs

// The jobs as a stream: the handler runs a process, and the sink prints and logs it.
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <system_error>

#include <flyball/restart.hpp>
#include <flyball/stream.hpp>

#include "scheduler/room.hpp"
#include "scheduler/tuner.hpp"
#include "xargs/children.hpp"
#include "xargs/console.hpp"
#include "xargs/failed_items.hpp"
#include "xargs/job_log.hpp"
#include "xargs/job_output.hpp"
#include "xargs/job_room.hpp"
#include "xargs/job_source.hpp"
#include "xargs/progress.hpp"
#include "xargs/signals.hpp"
#include "xargs/solo_turns.hpp"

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

std::string message_of(const std::exception_ptr& error) {
  try {
    std::rethrow_exception(error);
  } catch (const std::exception& known) {
    return known.what();
  }
}

settings warning_to(console& screen, settings asked) {
  asked.say = [&screen](std::string_view text) { screen.say(text); };
  if (asked.redis) asked.redis->on_warning = asked.say;
  if (asked.kafka) asked.kafka->on_warning = asked.say;
  return asked;
}

class runner {
 public:
  explicit runner(const settings& asked) : asked_(warning_to(console_, asked)) {
    if (asked_.job_log) log_.emplace(*asked_.job_log, asked_.resume.has_value());
    // The pool would measure this process, and the jobs are others: see fit_memory().
    detail::set_room_root(pool_, std::nullopt);
    source_->on_leftover([this](job& one) { deliver(one); });
  }

  int run() {
    const std::jthread counter([this](const std::stop_token& stop) { count_items(stop); });
    const std::stop_callback on_stop(stop_.get_token(), [this] { cancel_if_idle(); });
    guarded([this] { run_stream(); });
    if (watch_.caught() != 0) return 128 + watch_.caught();
    if (!failed_.empty() && !asked_.gnu) guarded([this] { console_.say(failed_.line()); });
    if (error_ && (!asked_.gnu || status_ == 0)) std::rethrow_exception(error_);
    if (error_) console_.say(message_of(error_));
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
    if (one.end.conclusive() && !one.end.succeeded()) ++one.failures;
    const bool is_at_fault = one.end.command_is_at_fault();
    if (!ends_the_run(one.end) || (!is_at_fault && one.failures <= asked_.retries)) return;
    if (is_at_fault || !may_blame_tuning(one)) {
      stop_.request_stop();
      return;
    }
    solo_.take(stop_, [&] {
      guarded([&] { execute(one, cut); });
      return !ends_the_run(one.end);
    });
  }

  // If it is the job's last word.
  [[nodiscard]] bool ends_the_run(const ending& end) const {
    return end.conclusive() && !end.succeeded() &&
           (asked_.halt || end.command_is_at_fault() || end.asks_to_abort() ||
            (asked_.gnu && end.how == ending::kind::signalled));
  }

  // A probe of the tuning may have overloaded a service, and must not end the run.
  [[nodiscard]] bool may_blame_tuning(const job& failed) const {
    const bool is_tuned = asked_.max_jobs > 1 && (!asked_.jobs || asked_.destination_of);
    return asked_.retries > 0 && is_tuned && failed.end.how != ending::kind::unusable &&
           !source_->has_one_job_left();
  }

  void execute(job& one, const std::stop_token& cut) {
    for (spool& stream : one.output) stream.clear();
    one.end = {};
    one.started = std::chrono::system_clock::now();
    ++one.attempts;
    std::vector<std::string> words = asked_.command.for_job(one);
    if (asked_.verbose) {
      const auto turn = console_.turn();
      console_.write(1, shell_text(words) + "\n");
    }
    const seconds began = children_.now();
    const auto take = [&](std::size_t stream, std::string_view bytes) {
      output_.take(one, stream, bytes);
    };
    one.end = children_.run(std::move(words), take, cut);
    one.end.is_answer = one.end.how == ending::kind::exited &&
                        asked_.answers[static_cast<std::size_t>(one.end.number)];
    one.took = children_.now() - began;
    if (!cut.stop_requested()) return;
    one.end = {};
    for (spool& stream : one.output) stream.clear();
  }

  // A failure is final with Kafka, so one whose retries a stop has cut short counts as not run.
  void give_up(job& one) {
    if (asked_.kafka && stop_.stop_requested() && one.attempts <= asked_.retries &&
        !one.end.command_is_at_fault())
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
  }

  void publish(job& one, ending end) {
    output_.finish(one);
    one.end = end;
    if (!end.conclusive()) return;
    if (log_) log_->add(one);
    progress_.count(one.items.size(), end.succeeded());
    if (end.succeeded()) return;
    const bool stops = ends_the_run(end) && stop_.stop_requested();
    if (stops || !one.redeliverable) {
      note_status(one);
      if (!end.command_is_at_fault()) failed_.add(one);
    }
    // A job that exits has had its own say.
    if (stops ? !std::exchange(said_why_, true) : end.how != ending::kind::exited) {
      constexpr std::size_t longest = 200;
      const std::vector<std::string> words = asked_.command.for_job(one);
      const bool wanted_a_shell =
          end.command_is_at_fault() && words.front().find(' ') != std::string::npos;
      console_.say(fmt::format("{} {}{}{}", shell_text(words).substr(0, longest), end.describe(),
                               wanted_a_shell ? " (no shell reads the command; use sh -c)" : "",
                               stops ? "; starting no more jobs" : ""));
    }
  }

  // GNU xargs exits with the status of its first failure, even if a later one ends the run.
  void note_status(const job& failed) {
    if (!asked_.gnu) {
      status_ = std::max(status_, failed.end.exit_status());
    } else if (status_ == 0 || failed.sequence < first_failure_) {
      status_ = failed.end.exit_status();
      first_failure_ = failed.sequence;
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

  job_guard guard_;
  console console_;
  settings asked_;
  std::unique_ptr<job_source> source_ = job_source::open(asked_);
  tuning tuning_ = asked_.jobs ? tuning() : source_->own_tuning();
  // Not sooner, so that a signal ends a wait for a server. The queues' threads block all signals.
  detail::descriptor signals_ = divert_signals();
  std::optional<job_log> log_;
  children children_{{.timeout = asked_.timeout,
                      .one_pipe = output_and_errors_share_a_file(),
                      .shares_input = asked_.gnu && asked_.input},
                     guard_};
  job_output output_{asked_, console_, *source_};
  std::stop_source stop_;
  std::stop_source cancel_;
  std::atomic<std::size_t> attempting_{0};

  failed_items failed_;
  int status_ = 0;
  std::uint64_t first_failure_ = 0;
  bool said_why_ = false;
  bool output_failed_ = false;
  std::atomic<bool> has_error_{false};
  std::exception_ptr error_;

  progress progress_;
  std::atomic<std::uint64_t> counted_{0};
  std::uint64_t ticks_ = 0;
  memory_gauge memory_;
  std::size_t bound_ = asked_.max_jobs;

  pool pool_{pool_options()};
  solo_turns solo_{pool_, children_};
  signal_watch watch_{signals_, children_, stop_, [this] { tick(); }};
};

}  // namespace

int run_jobs(const settings& asked) { return runner(asked).run(); }

int print_jobs(const settings& asked) {
  const std::unique_ptr<job_source> jobs = job_source::open(asked);
  from(*jobs).run([&](const job_ptr& one) {
    std::string line = shell_text(asked.command.for_job(*one));
    if (asked.destination_of) line += as_comment(one->destination);
    detail::write_all(STDOUT_FILENO, line + "\n", "standard output");
    jobs->output_gone(*one);
  });
  return 0;
}

}  // namespace flyball::xargs

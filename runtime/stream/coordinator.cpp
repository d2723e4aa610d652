// A stream's run. The calling thread does all the bookkeeping, so none of it needs a lock: a reader
// thread only fetches, and workers only call handlers and return jobs through the mailbox.
//
// Only the source is ever held back, by the window. Every event inside can therefore move on, and
// no combination of order, keys, batches and retries can deadlock.
#include <algorithm>
#include <deque>
#include <functional>
#include <limits>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include <flyball/detail/stream_core.hpp>
#include <flyball/errors.hpp>

#include "stream/checkpoint.hpp"
#include "stream/host_task.hpp"
#include "stream/prefetch.hpp"
#include "stream/reader.hpp"
#include "stream/stage.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

class coordinator {
 public:
  coordinator(stream_plan& plan, const std::function<void(box&)>& sink, const run_options& options)
      : plan_(&plan),
        sink_(&sink),
        options_(&options),
        saver_(options),
        reader_(*plan.input, *signals_.post) {
    require(options.window.value_or(1) >= 1, "a stream's window must be at least 1");
    signals_.cancel = options.cancel;
    signals_.callers_stop = this_task::stop_token();
    const bool keeps_failures = plan.input->origin().keeps_failures();
    for (const stage_plan& one : plan.stages) {
      stages_.emplace_back(one, one.dead_letter || keeps_failures, signals_, leaving_, summary_);
      doors_.push_back({.in_order = static_cast<bool>(one.key)});
      pools_.push_back(stages_.back().owner().errors());
    }
    doors_.push_back({.in_order = options.ordered});
    for (const stage& one : stages_) {
      // A pool that drains still takes the jobs of a run in one of its tasks.
      if (one.owner().own_worker() == nullptr) {
        watchers_.emplace_back(one.owner().closing_token(), [this] {
          pool_closed_ = true;
          signals_.post->ring();
        });
      }
      watchers_.emplace_back(one.owner().stop_token(), [this] {
        signals_.pool_cancelled = true;
        stop_handlers();
      });
    }
    watchers_.emplace_back(signals_.cancel, [this] { stop_handlers(); });
    watchers_.emplace_back(signals_.callers_stop, [this] { stop_handlers(); });
    watchers_.emplace_back(options.stop, [this] { signals_.post->ring(); });
    if (worker* const self = worker::current()) host_.emplace(*self, stages_, *signals_.post);
  }

  run_summary run() {
    for (;;) {
      const bool progressed = step();
      if (!reader_.busy() && posted_jobs() == 0 &&
          (halted() || (!fetching() && live_.size() == 0))) {
        break;
      }
      rest(progressed);
    }
    host_.reset();
    return conclude();
  }

 private:
  static constexpr std::uint64_t no_horizon = std::numeric_limits<std::uint64_t>::max();

  // The way into a stage, or out to the sink.
  struct door {
    bool in_order = false;
    event* next = nullptr;  // if in order: the oldest event that has not passed
  };

  [[nodiscard]] bool halted() const { return signals_.halted.load(std::memory_order_relaxed); }
  [[nodiscard]] bool skipping() const { return position_ < saver_.start(); }
  [[nodiscard]] bool doomed() const { return horizon_ != no_horizon; }
  [[nodiscard]] bool fetching() const {
    return !ended_ && !error_ && !halted() && !doomed() && !options_->stop.stop_requested();
  }
  [[nodiscard]] std::uint32_t exit_door() const {
    return static_cast<std::uint32_t>(stages_.size());
  }
  [[nodiscard]] std::size_t posted_jobs() const {
    std::size_t jobs = 0;
    for (const stage& one : stages_) jobs += one.posted_jobs();
    return jobs;
  }
  [[nodiscard]] std::uint64_t checkpoint() const {
    return std::max(saver_.start(), live_.size() > 0 ? live_.oldest()->position : position_);
  }

  // From any thread.
  void stop_handlers() noexcept {
    signals_.halted = true;
    signals_.post->ring();
    std::deque<presence> in_callbacks;
    for (const auto& pool : pools_) in_callbacks.emplace_back(*pool);
    signals_.stop.request_stop();
    while (!in_callbacks.empty()) in_callbacks.pop_back();
  }

  // Whatever throws, the run must go on until the workers have returned all its jobs.
  template <class F>
  void guarded(const F& action) noexcept {
    try {
      action();
    } catch (...) {
      if (!error_) error_ = std::current_exception();
      signals_.halted = true;
      // A pool that drains lets its running tasks finish.
      const bool drains = std::ranges::any_of(stages_, [](const stage& one) {
        return one.owner().workers().count().closed() && !one.owner().stopped();
      });
      if (!drains || !is_a<pool_closed>(std::current_exception())) stop_handlers();
    }
  }

  // Returns whether any job came back.
  bool step() {
    const std::uint64_t ended_before = summary_.succeeded + summary_.failed;
    event_queue jobs = signals_.post->take();
    const bool progressed = !jobs.empty();
    while (event* job = jobs.pop()) {
      guarded([&] { stages_[job->stage].settle(*job); });
      move_on();
    }
    const std::optional<source_reader::answer> answer = reader_.collect();
    for (std::size_t left = skipping() ? reader_.take_dropped() : 0; left > 0; --left)
      receipts_.push_back({.position = position_++});
    if (answer) guarded([&] { take_in(*answer); });

    const clock::time_point now = clock::now();
    ahead_.observe(now - std::exchange(stepped_at_, now),
                   summary_.succeeded + summary_.failed - ended_before);
    if (fetching() && !reader_.busy()) fetch_more(now);
    if (!halted()) guarded([&] { start_due(now); });
    // Events that are given up now make room, and may be what a batch or the source waits for.
    const bool gave_up = !leaving_.empty();
    move_on();
    if (gave_up) signals_.post->ring();
    if (pool_closed_ && !halted()) guarded([&] { give_up_if_idle(now); });
    if (halted()) recall_jobs(now);
    guarded([&] { send_receipts(); });
    if (!halted() && saver_.due(checkpoint()) <= now) save_checkpoint();
    if (!fetching()) reader_.interrupt();
    return progressed;
  }

  // After a shutdown no event can start. But the source may be just about to end.
  void give_up_if_idle(clock::time_point now) {
    if (posted_jobs() > 0 || give_up_at_ == clock::time_point::max())
      give_up_at_ = now + std::chrono::milliseconds(50);
    if (now >= give_up_at_ && (live_.size() > 0 || fetching())) throw pool_closed();
  }

  // More than once, as a worker may have been moving some between lanes.
  void recall_jobs(clock::time_point now) {
    if (now < next_recall_) return;
    next_recall_ = now + std::chrono::milliseconds(50);
    for (stage& one : stages_) {
      if (one.posted_jobs() > 0) one.runner().recall();
    }
  }

  void take_in(const source_reader::answer& answer) {
    intake& input = *plan_->input;
    if (input.size() >= answer.asked) ahead_.fetched_in(answer.took);
    for (std::size_t index = 0; index < input.size(); ++index) {
      if (skipping()) {
        receipts_.push_back({.position = position_++});
        continue;
      }
      ++summary_.fetched;
      event& one = live_.add(position_++);
      for (door& each : doors_) {
        if (each.in_order && each.next == nullptr) each.next = &one;
      }
      guarded([&] {
        input.move_out(index, one.value());
        if (!halted()) arrive(one);
      });
      move_on();
    }
    // What was fetched before a source's error is still finished.
    if (answer.error && !error_) error_ = answer.error;
    ended_ = !answer.more && !answer.error;
    if (ended_ && skipping()) {
      throw std::runtime_error("flyball: the checkpoint is at event " +
                               std::to_string(saver_.start()) + ", but the source has only " +
                               std::to_string(position_));
    }
  }

  void move_on() {
    while (event* one = leaving_.pop()) {
      guarded([&] {
        const std::uint32_t left = one->stage;
        if (one->error) {
          if (!stages_[left].has_outlet()) horizon_ = std::min(horizon_, one->position);
          one->failed_in = left;
          one->stage = exit_door();
          for (std::uint32_t skipped = left + 1; skipped < exit_door(); ++skipped) admit(skipped);
        } else {
          one->value().reset();
          one->side ^= 1U;
          ++one->stage;
        }
        arrive(*one);
      });
    }
  }

  void arrive(event& one) {
    if (doors_[one.stage].in_order) {
      admit(one.stage);
    } else {
      pass(one);
    }
  }

  // Lets the events that are next in order through a door, and steps over those that failed
  // earlier.
  void admit(std::uint32_t number) {
    door& at = doors_[number];
    while (at.next != nullptr && at.next->stage >= number && !sink_broken_) {
      event& one = *std::exchange(at.next, at.next->newer);
      if (one.stage == number) pass(one);
    }
  }

  void pass(event& one) {
    if (one.stage < exit_door()) {
      if (one.position < horizon_) stages_[one.stage].enter(one);
    } else if (!sink_broken_ && !signals_.is_cancelled()) {
      sink_broken_ = true;  // until it has returned
      hand_over(one);
      sink_broken_ = false;
    }
  }

  void hand_over(event& one) {
    receipt note{.position = one.position};
    if (!one.error) {
      if (*sink_) (*sink_)(one.value());
    } else if (const auto& dead_letter = plan_->stages[one.failed_in].dead_letter) {
      dead_letter(one.value(), one.error);
    } else if (stages_[one.failed_in].has_outlet()) {
      note.fate = event_fate::failed;
      note.error = one.error;
    } else {
      sink_broken_ = options_->ordered;  // otherwise the results of running events are still taken
      std::rethrow_exception(one.error);
    }
    ++(one.error ? summary_.failed : summary_.succeeded);
    receipts_.push_back(std::move(note));
    for (door& each : doors_) {
      if (each.next == &one) each.next = one.newer;
    }
    live_.remove(one);
  }

  // A batch does not wait for events that cannot come before it has run.
  void start_due(clock::time_point now) {
    bool none_coming = !reader_.busy();
    for (stage& one : stages_) {
      const bool has_all = !fetching() && one.runnable() == one.events();
      one.start_due(now, doomed() || (none_coming && (has_all || one.posted_jobs() == 0)));
      none_coming = none_coming && one.events() == 0;
    }
  }

  [[nodiscard]] std::size_t events_at_once() const {
    std::size_t total = 0;
    for (const stage& one : stages_) total += one.limit() * one.batch_size();
    return std::max<std::size_t>(total, 1);
  }

  [[nodiscard]] bool has_destinations() const {
    return std::ranges::any_of(stages_, &stage::has_destinations);
  }

  [[nodiscard]] std::size_t window() const {
    constexpr std::size_t usual = 8192;
    constexpr std::size_t for_destinations = 65'536;
    return options_->window.value_or(
        std::max(has_destinations() ? for_destinations : usual, 4 * events_at_once()));
  }

  void fetch_more(clock::time_point now) {
    const std::size_t room = window() - std::min(window(), live_.size());
    std::size_t runnable = 0;
    for (const stage& one : stages_) runnable += one.runnable();
    std::size_t count = ahead_.to_fetch(events_at_once(), runnable, room);
    if (skipping()) {
      reader_.ask_to_skip(std::min<std::uint64_t>(room, saver_.start() - position_),
                          std::max<std::size_t>(count, 1));
      return;
    }
    // The next event may be for a destination that has nothing to do.
    constexpr std::size_t longest_fetch = 1024;
    if (has_destinations()) count = std::max(count, std::min(room, longest_fetch));
    for (stage& one : stages_) count = one.allow_fetch(count, now);
    if (count > 0) reader_.ask(count);
  }

  void send_receipts() {
    if (receipts_.empty()) return;
    sent_.clear();
    std::swap(sent_, receipts_);
    plan_->input->origin().acknowledge(sent_);
  }

  void save_checkpoint() {
    guarded([&] {
      if (!std::exchange(saver_broken_, true)) {
        saver_.save(checkpoint());
        saver_broken_ = false;
      }
    });
  }

  void rest(bool progressed) {
    using namespace std::chrono_literals;
    clock::time_point until = halted() ? clock::time_point::max() : saver_.due(checkpoint());
    std::size_t backlog = 0;
    for (const stage& one : stages_) {
      if (!halted()) until = std::min(until, one.next_due(stepped_at_));
      backlog += one.posted_jobs() - std::min(one.posted_jobs(), one.limit());
    }
    // Being woken costs more than a small task, so under a backlog jobs are collected in bulk.
    const std::size_t jobs = progressed ? std::max<std::size_t>(backlog / 3, 1) : 1;
    // A limit can rise while no job ends, and then needs more events.
    if (posted_jobs() > 0) until = std::min(until, stepped_at_ + (jobs > 1 ? 1ms : 50ms));
    if (!halted() && give_up_at_ > stepped_at_) until = std::min(until, give_up_at_);
    // A source may wait for the receipts of skipped events.
    if (skipping()) until = std::min(until, stepped_at_ + 1ms);
    if (host_) {
      host_->rest(jobs, until, !halted());
    } else {
      signals_.post->await(jobs, until);
    }
  }

  run_summary conclude() {
    summary_.checkpoint = checkpoint();
    summary_.unfinished = live_.size();
    summary_.complete = ended_ && live_.size() == 0;
    save_checkpoint();
    guarded([&] {
      for (const event* one = live_.oldest(); one != nullptr; one = one->newer) {
        receipts_.push_back({.position = one->position, .fate = event_fate::unfinished});
      }
      send_receipts();
    });
    guarded([&] { plan_->input->origin().finish(); });
    if (error_) std::rethrow_exception(error_);
    if (signals_.pool_cancelled && !summary_.complete) throw pool_closed();
    if (signals_.callers_stop.stop_requested() && !summary_.complete) throw task_cancelled();
    return summary_;
  }

  run_signals signals_;
  stream_plan* plan_;
  const std::function<void(box&)>* sink_;
  const run_options* options_;
  checkpoints saver_;
  prefetch ahead_;
  run_summary summary_;
  event_list live_;
  event_queue leaving_;
  std::deque<stage> stages_;
  std::vector<door> doors_;
  std::vector<receipt> receipts_;
  std::vector<receipt> sent_;
  std::uint64_t position_ = 0;
  clock::time_point stepped_at_ = clock::now();
  bool ended_ = false;
  bool sink_broken_ = false;
  bool saver_broken_ = false;
  // A failure here will end the run, so no later event may enter a stage.
  std::uint64_t horizon_ = no_horizon;
  clock::time_point next_recall_;
  std::atomic<bool> pool_closed_{false};
  clock::time_point give_up_at_ = clock::time_point::max();
  std::exception_ptr error_;
  source_reader reader_;
  std::optional<host_task> host_;
  std::vector<std::shared_ptr<error_box>> pools_;  // for as long as the watchers may run
  std::deque<std::stop_callback<std::function<void()>>> watchers_;
};

}  // namespace

run_summary run_stream(stream_plan plan, const std::function<void(box&)>& sink,
                       const run_options& options) {
  require(plan.input != nullptr, "a stream can be run only once");
  std::optional<coordinator> run;
  try {
    run.emplace(plan, sink, options);
  } catch (...) {
    // The run is over, and whoever feeds its source must hear of that. The first error counts.
    try {
      plan.input->origin().finish();
    } catch (...) {  // NOLINT(bugprone-empty-catch)
    }
    throw;
  }
  return run->run();
}

}  // namespace flyball::detail

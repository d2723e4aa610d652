// A stream's run. The calling thread does all the bookkeeping, so none of it needs a lock: a reader
// thread only fetches, and workers only call handlers and return jobs through the mailbox.
//
// Only the source is ever held back, by the window. Every event inside can therefore move on, and
// no combination of order, keys, batches and retries can deadlock.
#include <algorithm>
#include <deque>
#include <functional>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include <flyball/detail/event_guide.hpp>
#include <flyball/detail/stream_core.hpp>
#include <flyball/errors.hpp>

#include "stream/checkpoint.hpp"
#include "stream/host_task.hpp"
#include "stream/prefetch.hpp"
#include "stream/reader.hpp"
#include "stream/stage.hpp"
#include "stream/window.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

bool has_destinations(const stream_plan& plan) {
  return std::ranges::any_of(
      plan.stages, [](const stage_plan& one) { return static_cast<bool>(one.destination_of); });
}

class coordinator {
 public:
  coordinator(stream_plan& plan, const std::function<void(box&)>& sink, const run_options& options)
      : plan_(&plan),
        sink_(&sink),
        options_(&options),
        guide_(plan.input->origin().guide_to_events()),
        window_(options, plan.stages.size() + 1, guide_ != nullptr || has_destinations(plan)),
        saver_(options, plan.input->origin()),
        reader_(*plan.input, *signals_.post) {
    require(!window_.counts_bytes() || plan.measure != nullptr,
            "window_bytes needs the size of the source's events: give their type a bytes() const");
    signals_.cancel = options.cancel;
    signals_.callers_stop = this_task::stop_token();
    const bool keeps_failures = plan.input->origin().keeps_failures();
    for (const stage_plan& one : plan.stages) {
      stages_.emplace_back(one, one.dead_letter || keeps_failures, signals_, leaving_, summary_);
      // The events of a source's key arrive in order, unless a stage's own key has mixed them.
      const bool mixed = guide_ != nullptr && guide_->has_keys && &one != plan.stages.data() &&
                         std::prev(&one)->key;
      doors_.push_back({.in_order = one.key || mixed});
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
  // The way into a stage, or out to the sink.
  struct door {
    bool in_order = false;
    event* next = nullptr;  // if in order: the oldest event that has not passed
  };

  [[nodiscard]] bool halted() const { return signals_.halted.load(std::memory_order_relaxed); }
  [[nodiscard]] bool skipping() const { return position_ < saver_.start(); }
  [[nodiscard]] bool fetching() const {
    return !ended_ && !error_ && !halted() && !doomed_ && !options_->stop.stop_requested();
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
    std::deque<pool_entry> in_callbacks;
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
    if (leases_.take_news()) {
      for (stage& one : stages_) guarded([&] { one.drop_withdrawn(); });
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
    note_crowding();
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
      one.barred = doomed_;
      guarded([&] {
        if (guide_ != nullptr) follow_guide(one, guide_->fetched.at(index));
        input.move_out(index, one.value());
        weigh(one, plan_->measure, 0);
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

  void follow_guide(event& one, const event_facts& facts) {
    one.source_key = facts.key;
    one.lease = facts.held_under != nullptr ? &leases_.join(*facts.held_under) : nullptr;
  }

  // A value whose size is not known counts as its share of what it was made from.
  void weigh(event& one, box_measure measure, std::size_t share) {
    if (!window_.counts_bytes()) return;
    const std::size_t bytes = measure != nullptr ? measure(one.value()) : share;
    window_.weigh(one.stage, std::exchange(one.bytes, bytes), bytes);
  }

  void move_on() {
    while (event* one = leaving_.pop()) guarded([&] { leave_stage(*one); });
  }

  void leave_stage(event& one) {
    const stage_plan& left = plan_->stages[one.stage];
    if (one.error || one.ends_early) {
      if (!one.ends_early && !stages_[one.stage].has_outlet()) bar_from(one);
      go_to_exit(one);
    } else if (left.yield == stage_yield::one_event) {
      take_result(one);
      weigh(one, left.measure, one.bytes);
      arrive(one);
    } else if (left.yield == stage_yield::verdict && one.result().get<bool>()) {
      one.result().reset();
      ++one.stage;
      arrive(one);
    } else if (left.yield == stage_yield::several_events && left.body->parts_in(one.result()) > 0) {
      spread(one, left);
    } else {
      one.ends_early = event_end::filtered;
      one.value().reset();
      window_.release(std::exchange(one.bytes, 0));
      go_to_exit(one);
    }
  }

  static void take_result(event& one) {
    one.value().reset();
    one.side ^= 1U;
    ++one.stage;
  }

  // Its failure will end the run, so no later event may enter a stage.
  void bar_from(event& failed) {
    doomed_ = true;
    for (event* one = &failed; one != nullptr && !one->barred; one = one->newer) one->barred = true;
  }

  void go_to_exit(event& one) {
    const std::uint32_t left = one.failed_in = std::exchange(one.stage, exit_door());
    window_.skip_from(left + 1);
    for (std::uint32_t skipped = left + 1; skipped < exit_door(); ++skipped) admit(skipped);
    arrive(one);
  }

  // The event becomes its first part, and the others follow it in the source's order.
  void spread(event& one, const stage_plan& left) {
    const std::size_t count = left.body->parts_in(one.result());
    const std::size_t share = one.bytes / count;
    if (!one.family && count > 1) one.family = std::make_shared<event_family>();
    event* last = &one;
    for (std::size_t index = 1; index < count; ++index) {
      last = &live_.add_after(last, one.position);
      last->family = one.family;
      ++one.family->open;
      last->stage = one.stage;  // until all are there, so that no door takes a part for whole
      last->barred = one.barred;
      last->source_key = one.source_key;
      last->lease = one.lease;
      left.body->move_out(one.result(), index, last->value());
    }
    one.value().reset();
    left.body->move_out(one.result(), 0, one.value());
    one.result().reset();
    event* next = &one;
    for (std::size_t index = 0; index < count; ++index) {
      event& part = *std::exchange(next, next->newer);
      ++part.stage;
      weigh(part, left.measure, share);
      arrive(part);
    }
  }

  void arrive(event& one) {
    if (doors_[one.stage].in_order) {
      admit(one.stage);
    } else {
      pass(one);
    }
  }

  // Lets the events that are next in order through a door, and steps over those that ended earlier.
  void admit(std::uint32_t number) {
    door& at = doors_[number];
    while (at.next != nullptr && at.next->stage >= number && !sink_broken_) {
      event& one = *std::exchange(at.next, at.next->newer);
      if (one.stage == number) pass(one);
    }
  }

  void pass(event& one) {
    if (one.stage < exit_door()) {
      if (!one.barred) stages_[one.stage].enter(one);
    } else if (!sink_broken_ && !signals_.is_cancelled()) {
      sink_broken_ = true;  // until it has returned
      hand_over(one);
      sink_broken_ = false;
    }
  }

  void hand_over(event& one) {
    if (one.ends_early) {
      retire(one, *one.ends_early);
    } else if (stages_.empty() && one.is_withdrawn()) {
      retire(one, event_end::withdrawn);
    } else if (!one.error) {
      if (*sink_) (*sink_)(one.value());
      retire(one, event_end::delivered);
    } else if (const auto& dead_letter = plan_->stages[one.failed_in].dead_letter) {
      dead_letter(one.value(), one.error);
      retire(one, event_end::dead_letter);
    } else if (stages_[one.failed_in].has_outlet()) {
      retire(one, event_end::returned);
    } else {
      sink_broken_ = options_->ordered;  // otherwise the results of running events are still taken
      std::rethrow_exception(one.error);
    }
  }

  void retire(event& one, event_end end) {
    if (event_family* const family = one.family.get()) {
      if (end > family->end) family->error = one.error;
      family->end = std::max(family->end, end);
      if (--family->open == 0) write_receipt(one, family->end, family->error);
    } else {
      write_receipt(one, end, one.error);
    }
    for (door& each : doors_) {
      if (each.next == &one) each.next = one.newer;
    }
    window_.release(one.bytes);
    live_.remove(one);
  }

  void write_receipt(const event& one, event_end end, const std::exception_ptr& error) {
    receipt& note = receipts_.emplace_back(receipt{.position = one.position});
    if (one.lease != nullptr) leases_.leave(*one.lease);
    if (end == event_end::withdrawn) {
      note.fate = event_fate::unfinished;
      ++summary_.unfinished;
      return;
    }
    if (end == event_end::returned) {
      note.fate = event_fate::failed;
      note.error = error;
    }
    summary_.filtered += end == event_end::filtered ? 1 : 0;
    ++(end <= event_end::delivered ? summary_.succeeded : summary_.failed);
  }

  // A batch does not wait for events that cannot come before it has run.
  void start_due(clock::time_point now) {
    bool none_coming = !reader_.busy();
    for (stage& one : stages_) {
      const bool has_all = !fetching() && one.runnable() == one.events();
      one.start_due(now, doomed_ || (none_coming && (has_all || one.posted_jobs() == 0)));
      none_coming = none_coming && one.events() == 0;
    }
  }

  [[nodiscard]] std::size_t events_at_once() const {
    std::size_t total = 0;
    for (const stage& one : stages_) total += one.limit() * one.batch_size();
    return std::max<std::size_t>(total, 1);
  }

  [[nodiscard]] std::size_t stuck_events() const {
    std::size_t stuck = 0;
    for (const stage& one : stages_) stuck += one.stuck();
    return stuck;
  }

  void note_crowding() {
    std::size_t most = window_.room_for_stuck();
    if (guide_ != nullptr) most = std::min(most, guide_->most_of_a_lease / 2);
    const bool crowded = stuck_events() > most && fetching();
    for (stage& one : stages_) one.set_crowded(crowded);
  }

  void fetch_more(clock::time_point now) {
    const std::size_t room = window_.room(
        {.events = live_.size(), .stuck = stuck_events(), .at_once = events_at_once()});
    std::size_t runnable = 0;
    for (const stage& one : stages_) runnable += one.runnable();
    std::size_t count = ahead_.to_fetch(events_at_once(), runnable, room);
    if (skipping()) {
      const std::size_t most = window_.room_for_receipts();
      reader_.ask_to_skip(std::min<std::uint64_t>(most, saver_.start() - position_),
                          std::max<std::size_t>(count, 1));
      return;
    }
    // The next event may be for a destination that has nothing to do.
    constexpr std::size_t longest_fetch = 1024;
    if (has_destinations(*plan_)) count = std::max(count, std::min(room, longest_fetch));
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
    summary_.complete = ended_ && live_.size() == 0;
    save_checkpoint();
    guarded([&] {
      for (const event* one = live_.oldest(); one != nullptr; one = one->newer) {
        if (one->older != nullptr && one->older->position == one->position) continue;
        ++summary_.unfinished;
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
  const event_guide* guide_;
  window window_;
  lease_table leases_{signals_.stop.get_token(), [this] { signals_.post->ring(); }};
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
  bool doomed_ = false;  // a failure will end the run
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

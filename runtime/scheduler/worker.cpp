#include "scheduler/worker.hpp"

#include <sched.h>

#include <algorithm>
#include <cmath>
#include <mutex>
#include <new>
#include <thread>
#include <utility>

#include "control/bounds.hpp"
#include "scheduler/scheduler.hpp"
#include "scheduler/thread_values.hpp"

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

// About the cost of going to sleep and being woken.
constexpr clock::duration longest_search = 20us;
// Each look takes a cache line from a producer, which must then fetch it back.
constexpr clock::duration between_looks = 400ns;
// A worker that outruns its producer lets a batch build up, for the same reason.
constexpr clock::duration batch_wait = 3us;

// Claims and clock readings each cover about this much work, so they cost under 1 % of it.
constexpr clock::duration batch_work = 50us;
constexpr std::uint32_t largest_batch = 256;

// A run of tiny tasks that lasts this long has ended with a slow one, as cache hits do with a miss.
constexpr clock::duration slow_among_tiny = 10 * batch_work;

// A thread that fails this often in a row may have lost its connection, or never have needed one.
constexpr std::uint32_t lost_connection = 3;

// A failure always ends a run.
void put_down_to_last(observation& run, seconds span) {
  const bool failed = run.failed > 0;
  run.instants = failed ? run.succeeded : run.succeeded - 1;
  const seconds quick = run.instants > 0 ? seconds(batch_work) : seconds(0);
  run.success_time = failed ? quick : span;
  run.failure_time = span - run.success_time;
  run.root_time = std::sqrt(quick.count() * real(run.instants)) +
                  (failed ? 0 : std::sqrt((span - quick).count()));
}

void spin_until(clock::time_point until) {
  while (clock::now() < until) relax();
}

}  // namespace

worker::worker(scheduler& owner, std::size_t number)
    : owner_(&owner),
      board_(&owner.workers()),
      number_(number),
      reader_(owner.queue().reader_for(number)),
      rated_(owner.rate().limits()),
      pool_scope_(owner.scope()) {}

void worker::run() {
  const thread_value_scope values;
  current() = this;
  owner_->pin_worker(number_);
  history_ = record::blank;
  serve();
  blocks_.clear();
  current() = nullptr;
  if (const auto& hook = owner_->settings().on_worker_stop)
    owner_->errors()->guard([&] { hook(number_); });
}

// Returns as worker_set::sleep() does.
std::optional<clock::time_point> worker::start_up() {
  const auto& hook = owner_->settings().on_worker_start;
  if (!hook) return clock::now();
  owner_->workers().step_aside(*this);
  outermost_ = {};
  blocking_depth_ = 1;
  blocked_at_ = clock::now();
  owner_->errors()->guard([&] { hook(number_); });
  blocking_depth_ = 0;
  return owner_->workers().sleep(*this, false);
}

void worker::serve() {
  task next;
  for (std::optional<clock::time_point> since = start_up(); since; handed_off_ = true) {
    // A worker wakes as a searcher.
    bool searching = true;
    while (search(next, *since)) {
      fruitless_looks_ = 0;
      handover();
      owner_->workers().found_work();
      if (!work(next)) return;
      searching = turn_to_search();
      if (!searching) break;
      since = timed_until_;
    }
    handover();
    since = owner_->workers().sleep(*this, searching);
  }
}

// Returns whether it counts as searching. Until it does, the next post would wake another worker,
// so the books come second unless it has to give way.
bool worker::turn_to_search() {
  const bool gives_way = std::exchange(handed_off_, false);
  if (gives_way) {
    checkpoint();
    std::this_thread::yield();
  }
  const bool searching = owner_->workers().begin_search();
  if (!gives_way) checkpoint();
  return searching;
}

// The producer may have been interrupted by this very thread, and gains nothing from a yield if its
// priority is lower.
void worker::wait_for_post() {
  constexpr std::uint32_t yields = 4;
  if (++fruitless_looks_ <= yields || !owner_->queue().empty()) {
    std::this_thread::yield();
  } else {
    std::this_thread::sleep_for(50us);
  }
}

void worker::note_place() {
  task_queue& queue = owner_->queue();
  if (queue.heeds_places()) queue.note_place(reader_, static_cast<unsigned>(sched_getcpu()));
}

[[gnu::noinline]] bool worker::take_within_rate(task& into, bool& moved) {
  token_bucket& rate = owner_->rate();
  std::unique_lock drawing = owner_->lock_rate();
  const bool allowed = rate.ready_at(1) <= clock::now();
  const bool found = allowed && owner_->queue().take(reader_, batch_, into, moved);
  const bool draws = found && !into.is_rate_free() && !into.spent();
  if (draws) rate.draw(1, clock::now());
  drawing.unlock();
  if (draws || !allowed) owner_->workers().follow_rate();
  return found;
}

bool worker::take(task& into) {
  bool moved = false;
  const bool found =
      rated_ ? take_within_rate(into, moved) : owner_->queue().take(reader_, batch_, into, moved);
  if (moved) owner_->workers().signal_work();
  return found;
}

bool worker::search(task& into, clock::time_point since) {
  const worker_set& workers = owner_->workers();
  const clock::time_point began = clock::now();
  note_place();
  if (batch_ > 1 && reader_.claimed > 1 && workers.may_spin()) spin_until(since + batch_wait);
  bool found = false;
  for (;;) {
    if (workers.must_yield()) break;
    found = take(into);
    timed_until_ = clock::now();
    if (found || timed_until_ - began > longest_search || !workers.may_spin()) break;
    spin_until(timed_until_ + between_looks);
  }
  const std::lock_guard guard(books_);
  report_.searching += std::max(timed_until_ - since, clock::duration::zero());
  return found;
}

// Runs tasks until there are none or the limit says stop. Returns false if the thread is to end.
bool worker::work(task& next) {
  worker_set& workers = owner_->workers();
  for (;;) {
    if (const std::uint64_t stamp = next.stamp(); stamp != 0) {
      const clock::duration waited = clock::now() - wait_sample::posted(stamp);
      const std::lock_guard guard(books_);
      waits_.add(waited, wait_sample::weight(stamp));
    }
    outermost_ = {};
    if (reader_.stolen_from == nullptr) [[likely]] {
      execute(next);
    } else {
      std::exchange(reader_.stolen_from, nullptr)->run_stolen(*this, next);
    }
    const bool failed = untimed_failures_ > 0;
    keep_books();
    if (failed && history_ == record::only_failed) {
      owner_->tidy();
      if (workers.give_way(*this)) return false;
    }
    const bool outran_producer =
        batch_ > 1 && reader_.claimed > 1 && reader_.claimed < batch_ / 4 && reader_.home->empty();
    if (workers.must_yield() || outran_producer || !take(next)) break;
  }
  // Or spent tickets would keep a pool that is held from being idle.
  owner_->tidy();
  return true;
}

void worker::keep_books() {
  worker_set& workers = owner_->workers();
  if (is_excused() && blocking_depth_ == 0) {
    workers.readmit(*this);
    timed_until_ = clock::now();  // a stuck task's time was not counted as busy either
  }
  time_if_due();
}

void worker::execute(task& work) {
  try {
    work();
  } catch (...) {
    if (fail_by_exception()) owner_->errors()->report(std::current_exception());
  }
  work.reset();
  book();
}

// For a task that is run in place. No turn is given while the rate allows no start, so this waits
// only if another worker has drawn since this one got its turn.
void worker::draw_from_rate() noexcept {
  if (std::exchange(draw_waived_, false)) return;
  token_bucket& rate = owner_->rate();
  worker_set& workers = owner_->workers();
  const auto has_drawn = [&] {
    const std::unique_lock drawing = owner_->lock_rate();
    return rate.try_draw(1, clock::now());
  };
  if (const clock::time_point began = clock::now(); !has_drawn()) {
    workers.follow_rate();
    do {
      std::this_thread::sleep_until(std::min(
          next_poll(began), workers.is_paused() ? clock::time_point::max() : rate.ready_at(1)));
    } while (!is_asked_to_stop() && (workers.is_paused() || !has_drawn()));
    discount(began);
  }
  workers.follow_rate();
}

std::optional<outcome> worker::run_destined(task& work, destined_run& run) noexcept {
  const clock::time_point began = clock::now();
  task_frame inner{.weight = run.slot->weight, .outer = frame_};
  run.frame = &inner;
  destined_run* const outer = std::exchange(destined_, &run);
  frame_ = &inner;
  execute(work);
  frame_ = inner.outer;
  destined_ = outer;
  // It says nothing about the pool's own limit.
  untimed_successes_ = untimed_bad_items_ = untimed_failures_ = untimed_overloads_ = 0;
  untimed_work_ = 0;
  if (inner.cancelled) return std::nullopt;
  const std::lock_guard guard(books_);
  runs_.add(clock::now() - began, 1);
  return inner.result;
}

bool worker::has_destination() const {
  return destined_ != nullptr && destined_->slot != nullptr &&
         (destined_->frame == frame_ ||
          (destined_->includes_nested && destined_->frame == frame_->outer));
}

void worker::set_weight(double weight) {
  const double more = weight - std::exchange(frame_->weight, std::min(weight, as_work(weight)));
  if (has_destination()) {
    owner_->destinations().reweigh(*destined_->slot, weight);
  } else if (rated_) {
    owner_->rate().draw(more, clock::now());
    owner_->workers().follow_rate();
    if (more < 0) owner_->destinations().reconsider();
  }
}

const std::stop_token& worker::stop_token() {
  frame_->heeds_stop = true;
  if (frame_->stop != nullptr) return *frame_->stop;
  try {
    if (frame_->local_group != nullptr) return frame_->local_group->token();
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): the pool's has to do
  }
  return owner_->stop_token();
}

bool worker::is_asked_to_stop() const {
  if (frame_->stop != nullptr) return frame_->stop->stop_requested();
  return (frame_->local_group != nullptr && frame_->local_group->is_cancelled()) ||
         owner_->stop_token().stop_requested();
}

bool worker::fail_by_exception() noexcept {
  const std::exception_ptr error = std::current_exception();
  const bool was_stopped = owner_->stopped() || is_asked_to_stop();
  if (was_stopped && (is_a<task_cancelled>(error) || is_a<pool_closed>(error))) {
    if (!frame_->booked) owner_->count_cancelled(1);
    book_as_cancelled();
    return false;
  }
  if (frame_->result == outcome::success) frame_->result = outcome::failure;
  return true;
}

void worker::pass_up(shutdown_effect effect) {
  if (worker* const self = current()) self->frame_->met = std::max(self->frame_->met, effect);
}

bool worker::is_within(const awaited& whole) const {
  for (const task_frame* frame = frame_; frame != nullptr; frame = frame->outer) {
    if (frame->part_of == whole.identity()) return true;
  }
  return false;
}

void worker::skip_ticket() {
  frame_->booked = true;
  owner_->queue().count_spent(-1);
}

// So that tasks which never end share the slots with those in line.
bool worker::turn_is_young() const {
  constexpr clock::duration longest_turn = 50ms;
  return clock::now() - turn_began_ < longest_turn;
}

void worker::linger(const std::function<bool()>& is_over) const {
  const worker_set& workers = owner_->workers();
  if (is_excused() || !workers.has_spare_core()) return;
  for (const clock::time_point until = clock::now() + longest_search;
       !is_over() && !workers.must_yield() && clock::now() < until;)
    relax();
}

turn::turn(worker& self, const std::function<bool()>& still_wanted) : self_(&self) {
  if (self.has_turn()) return;
  const destined_run* const run = self.destined_;
  left_destination_ = run != nullptr && (!run->includes_nested || run->frame != self.frame_);
  if (left_destination_) self.leave_destination();
  blocking_depth_ = std::exchange(self.blocking_depth_, 0);
  // Times what it has run in place so far.
  if (blocking_depth_ == 0 && self.untimed_successes_ > 0) self.checkpoint();
  const clock::time_point since = blocking_depth_ > 0 ? self.blocked_at_ : clock::now();
  granted_ = self.owner_->workers().await_turn(self, still_wanted, self.task_time_);
  self.turn_began_ = clock::now();
  self.timed_until_ += self.turn_began_ - since;
}

turn::~turn() {
  if (left_destination_) self_->rejoin_destination();
  if (blocking_depth_ == 0) {
    self_->return_to_slot();
    return;
  }
  self_->go_off_limit();
  self_->blocking_depth_ = blocking_depth_;
}

void worker::drop_spent(bool uncounted) {
  if (owner_->queue().drop_spent(reader_, uncounted ? 1 : 0)) owner_->tidy();
}

void worker::begin_visit() {
  outermost_ = {};
  timed_until_ = clock::now();
}

void worker::end_visit() {
  checkpoint();
  owner_->tidy();
  owner_->workers().see_off(*this);
}

void worker::book_failure() {
  bump(failed_);
  if (frame_->result == outcome::bad_item) {
    bump(bad_items_);
    ++untimed_successes_;
    ++untimed_bad_items_;
    untimed_work_ += frame_->weight;
  } else {
    ++untimed_failures_;
    untimed_overloads_ += frame_->result == outcome::overloaded ? 1 : 0;
  }
}

void worker::checkpoint() {
  const clock::time_point now = clock::now();
  // Waits are taken out by moving its start, and may overlap.
  const clock::duration span = std::max(now - std::exchange(timed_until_, now), clock::duration(0));
  seen_tick_ = owner_->workers().tick();
  const std::uint32_t successes = std::exchange(untimed_successes_, 0);
  const std::uint32_t failures = std::exchange(untimed_failures_, 0);
  const std::uint32_t overloads = std::exchange(untimed_overloads_, 0);
  if (successes + failures == 0) return;
  if (destined_ != nullptr && destined_->includes_nested) {
    untimed_bad_items_ = 0;
    untimed_work_ = 0;
    return;
  }
  note_place();

  task_time_ = span / (successes + failures);
  const bool expected_tiny = stride_ > 1 && successes + failures > 1;
  const seconds each = seconds(span) / (successes + failures);
  // Growing by doubling, one quick task among slow ones changes next to nothing.
  const auto fitting = static_cast<std::uint32_t>(
      std::clamp<double>(batch_work / std::max<seconds>(each, 1ns), 1, largest_batch));
  stride_ = rated_ ? 1 : std::min(fitting, std::max(stride_, 2 * successes));
  batch_ = stride_ < 4 ? 1 : stride_;
  observation ended{.succeeded = successes,
                    .failed = failures,
                    .overloaded = overloads,
                    .work = std::exchange(untimed_work_, 0),
                    .success_time = each * successes,
                    .failure_time = each * failures,
                    .root_time = std::sqrt(each.count()) * successes,
                    .bad_items = std::exchange(untimed_bad_items_, 0),
                    .instants = span < observation::instant ? successes : 0};
  if (expected_tiny && span > slow_among_tiny) put_down_to_last(ended, span);
  if (ended.instants > 0) ended.instant_work = ended.work * real(ended.instants) / successes;
  const record before = history_;
  if (successes > ended.instants + ended.bad_items) {
    history_ = record::succeeded;
    failures_in_a_row_ = 0;
  }
  failures_in_a_row_ += failures;
  if (history_ == record::succeeded && failures_in_a_row_ >= lost_connection)
    history_ = record::blank;
  const std::uint32_t unproven = history_ == record::succeeded ? 0 : failures;
  if (unproven > 0) history_ = record::only_failed;
  {
    const std::lock_guard guard(books_);
    report_.ended += ended;
    report_.succeeds = history_ == record::succeeded;
    report_.unproven_failures += unproven;
    report_.repeated_failures += before == record::only_failed ? unproven : 0;
    runs_.add(task_time_, successes + failures);
  }
  if (ended.instants < ended.ended()) owner_->steering().note_ended(failures, overloads > 0);
}

void worker::ask_to_hold(seconds retry_after) {
  if (has_destination()) {
    owner_->destinations().hold(*destined_->slot, retry_after);
    return;
  }
  owner_->workers().hold_until(deadline_after(retry_after));
  const std::lock_guard guard(books_);
  report_.ended += {.retry_after = retry_after};
}

void worker::discount(clock::time_point began) {
  if (blocking_depth_ > 0) return;
  const clock::time_point now = clock::now();
  const clock::time_point from =
      std::max({began, timed_until_, std::exchange(discounted_until_, now)});
  timed_until_ += now - from;
  const std::lock_guard guard(books_);
  report_.searching += now - from;
}

void worker::leave_destination() {
  if (destined_ != nullptr && destined_->slot != nullptr && destined_->waits++ == 0)
    owner_->destinations().step_aside(*destined_);
}

void worker::rejoin_destination() {
  if (destined_ != nullptr && destined_->slot != nullptr && --destined_->waits == 0)
    owner_->destinations().step_back(*destined_);
}

void worker::go_off_limit() {
  blocked_at_ = clock::now();
  owner_->workers().excuse(*this);
}

void worker::enter_blocking() {
  leave_destination();
  if (blocking_depth_++ == 0) go_off_limit();
}

void worker::leave_blocking() {
  rejoin_destination();
  if (--blocking_depth_ > 0) return;
  owner_->workers().readmit(*this);
  timed_until_ += clock::now() - blocked_at_;
}

void worker::return_to_slot() {
  if (is_excused() && blocking_depth_ == 0) owner_->workers().readmit(*this);
}

worker_report worker::collect() {
  const std::lock_guard guard(books_);
  return std::exchange(report_, {.ended = {}, .succeeds = report_.succeeds});
}

void worker::add_histograms(histogram& waits, histogram& runs) {
  const std::lock_guard guard(books_);
  waits += waits_;
  runs += runs_;
}

}  // namespace flyball::detail

#include "scheduler/dispatcher.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <optional>
#include <utility>

#include "scheduler/foreign_wait.hpp"
#include "scheduler/scheduler.hpp"

namespace flyball::detail {

class dispatcher::runner : public rate_free_ticket {
 public:
  explicit runner(dispatcher& owner) : owner_(&owner) {}
  void operator()() const { owner_->serve(*worker::current()); }
  void cancel() const noexcept {
    lock guard(owner_->mutex_);
    owner_->has_ticket_ = false;
    owner_->arrange(std::move(guard));
  }
  [[nodiscard]] static bool spent() noexcept { return false; }

 private:
  dispatcher* owner_;
};

dispatcher::dispatcher(scheduler& owner, std::size_t cores)
    : owner_(&owner),
      table_({.each = owner.settings().each_destination,
              .tuning = owner.settings().tuning,
              .most_running = owner.settings().max_threads,
              .first_shared = owner.settings().initial_threads,
              .cores = cores,
              .wall_offset = steady_to_unix_time(),
              .on_decision = [this](const decision& made) { announce(made); }},
             owner.rate()) {
  table_.set_bounds(owner.settings().min_threads, owner.settings().max_threads);
}

// What can be refused is started before anything is accepted.
void dispatcher::prepare() {
  owner_->require_same_process();
  const worker_counts now = owner_->workers().count();
  if (in_use() || now.stopped() || (now.closed() && !owner_->is_within())) return;
  owner_->timers().start();
  if (!now.staffed()) owner_->workers().staff();
  in_use_ = true;
  if (!owner_->settings().trace_file.empty()) owner_->steering().look_now();
}

void dispatcher::post(task&& work, const destination& where, const void* whole, entry how) {
  check(where);
  prepare();
  // Once the task is in, it may destroy the pool.
  const std::shared_ptr<scheduler> keep = owner_->shared_from_this();
  worker* const self = owner_->own_worker();
  auto one = std::make_unique<job>();
  one->whole = whole;
  lock guard(mutex_);
  if (how == entry::waits_for_room) await_room(guard);
  // First, so that a drain either waits for the task or is seen here.
  hold_pool(true);
  try {
    const worker_counts now = owner_->workers().count();
    if (now.stopped() || (now.closed() && !owner_->is_within())) throw pool_closed();
    // Children go first, or every parent would start and then wait for them.
    const bool is_child = how == entry::waits_for_room && whole != nullptr && self != nullptr &&
                          self->has_destination();
    const void* urged_by = how == entry::urgent ? whole : nullptr;
    if (is_child) urged_by = &self->frame();
    enter(one, where, urged_by);
  } catch (...) {
    arrange(std::move(guard));
    throw;
  }
  one.release()->work = std::move(work);
  arrange(std::move(guard));
}

void dispatcher::enter(std::unique_ptr<job>& one, const destination& where, const void* urged_by) {
  job_list& siblings = jobs_[one->whole];
  try {
    table_.add(*one, where, urged_by, clock::now());
  } catch (...) {
    if (siblings.empty()) jobs_.erase(one->whole);
    throw;
  }
  siblings.push_back(*one);
}

bool dispatcher::is_full() const { return table_.waiting() >= owner_->settings().queue_capacity; }

// A task of another pool waits unless this one is waiting for that pool.
void dispatcher::await_room(lock& guard) {
  if (!is_full()) return;
  const worker* const self = worker::current();
  if (owner_->own_worker() != nullptr) {
    await_room_in_own_task(guard);
    return;
  }
  if (self == nullptr && role_of_this_thread() != thread_role::foreign) return;
  guard.unlock();
  {
    const foreign_wait waiting(*owner_, {});
    for (bool full = true; full && !owner_->workers().count().closed() &&
                           (self == nullptr || !self->is_asked_to_stop()) &&
                           !waiting.closes_a_circle();) {
      lock inner(mutex_);
      ++producers_;
      if (is_full()) room_.wait_until(inner, waiting.next_look());
      --producers_;
      full = is_full();
    }
  }
  guard.lock();
}

// One task at a time waits, and only while the others move or wait for their time, so that tasks
// which feed one another cannot hang.
void dispatcher::await_room_in_own_task(lock& guard) {
  using namespace std::chrono_literals;
  const worker_set& workers = owner_->workers();
  if (jammed_at_ == departed_ || !workers.has_others() || owner_->task_awaits_room().exchange(true))
    return;
  guard.unlock();
  std::optional<blocking_scope> stand_in(std::in_place);
  guard.lock();
  ++producers_;
  const clock::time_point began = clock::now();
  for (clock::time_point give_up = began + 1s; is_full();) {
    if (workers.count().closed() || worker::current()->is_asked_to_stop()) break;
    if (on_threads_ == 0 && workers.lacks_threads()) break;
    if (const clock::time_point now = clock::now(); now > give_up) {
      if (!workers.is_held() && !table_.has_held_work(now) && table_.saving_for() == 0) {
        jammed_at_ = departed_;
        break;
      }
      give_up = now + 1s;
    }
    room_.wait_until(guard, next_poll(began));
  }
  --producers_;
  owner_->task_awaits_room() = false;
  guard.unlock();
  stand_in.reset();
  guard.lock();
}

void dispatcher::turn_away_producers() {
  const lock guard(mutex_);
  room_.notify_all();
}

std::unique_ptr<dispatcher::job> dispatcher::take_out(job& one) {
  // Producers are woken for a batch, and otherwise find the room by themselves.
  constexpr std::size_t batches = 16;
  const auto siblings = jobs_.find(one.whole);
  siblings->second.erase(siblings->second.iterator_to(one));
  if (siblings->second.empty()) jobs_.erase(siblings);
  ++departed_;
  const std::size_t capacity = owner_->settings().queue_capacity;
  if (producers_ > 0 && table_.waiting() < capacity - capacity / batches) room_.notify_all();
  return std::unique_ptr<job>(&one);
}

void dispatcher::cancel(const void* whole) noexcept {
  if (!in_use()) return;
  const scheduler::loose_end until_reported(*owner_);
  lock guard(mutex_);
  if (auto parts = jobs_.extract(whole)) cancel_jobs(std::move(guard), parts.mapped());
}

void dispatcher::cancel_all() noexcept {
  const scheduler::loose_end until_reported(*owner_);
  lock guard(mutex_);
  job_list all;
  for (auto& [whole, parts] : jobs_) all.splice(all.end(), parts);
  jobs_.clear();
  cancel_jobs(std::move(guard), all);
}

void dispatcher::cancel_jobs(lock guard, job_list& jobs) noexcept {
  const clock::time_point now = clock::now();
  for (job& one : jobs) table_.remove(one, now);
  departed_ += jobs.size();
  room_.notify_all();
  // A pool that is paused or held would not be idle with it.
  const bool stale_ticket =
      has_ticket_ && table_.waiting() == 0 && owner_->workers().count().slots() == 0;
  arrange(std::move(guard));
  jobs.clear_and_dispose([this](job* unstarted) {
    const std::unique_ptr<job> one(unstarted);
    if (one->work.cancel()) owner_->count_cancelled(1);
  });
  if (stale_ticket)
    owner_->cancel_queued([](task& one) { return one.target<runner>() != nullptr; });
}

// With no slot on offer, the pool is paused or held, or other tasks need this thread.
void dispatcher::serve(worker& self) {
  self.frame().booked = true;
  const blocking_scope off_the_limit;
  wait_detector waits;
  lock guard(mutex_);
  has_ticket_ = false;
  do {
    destination_waiter* const next = table_.next(clock::now());
    // NOLINTNEXTLINE(*-static-cast-downcast): all of them are jobs
    if (next == nullptr || !run(static_cast<job&>(*next), self, waits, guard)) break;
  } while (owner_->workers().count().slots() > 0);
  arrange(std::move(guard));
}

bool dispatcher::run_part_of(const void* whole, worker& self) {
  wait_detector waits;
  lock guard(mutex_);
  const auto parts = jobs_.find(whole);
  if (parts == jobs_.end()) return false;
  static_cast<void>(table_.next(clock::now()));
  const bool ran =
      std::ranges::any_of(parts->second, [&](job& one) { return run(one, self, waits, guard); });
  arrange(std::move(guard));
  return ran;
}

bool dispatcher::run(job& one, worker& self, wait_detector& waits, lock& guard) {
  lock drawing = owner_->lock_rate();
  std::optional<destination_slot> slot =
      owner_->stopped() ? std::nullopt : table_.start(one, clock::now());
  drawing = {};
  if (!slot) return false;
  std::unique_ptr<job> mine = take_out(one);
  destined_run current{.slot = &*slot};
  ++on_threads_;
  arrange(std::move(guard));
  handover();
  const std::optional<outcome> result = self.run_destined(mine->work, current);
  mine.reset();
  const bool computed = waits.has_only_computed(clock::now() - slot->began);
  guard = lock(mutex_);
  --on_threads_;
  if (!current.detached) {
    slot->where->threadless = false;
    end(*slot, result, computed);
  }
  return true;
}

void dispatcher::detach(destined_run& run, destination_slot& kept) noexcept {
  const lock guard(mutex_);
  kept.where->threadless = true;
  run.slot = &kept;
  run.detached = true;
  table_.set_threadless(++detached_);
  if (!owner_->stopped()) hold_pool(true);
}

void dispatcher::end(const destination_slot& slot, std::optional<outcome> result, bool computed) {
  const clock::time_point now = clock::now();
  if (!result) {
    table_.abandon(slot, now);
    return;
  }
  table_.finish(slot, *result, now, computed);
  ++(result == outcome::success ? all_succeeded_ : all_failed_);
  if (result != outcome::success) return;
  throughput_ = throughput(now) + 1 / throughput_memory.count();
  succeeded_at_ = now;
}

double dispatcher::throughput(clock::time_point now) const {
  return throughput_ * std::exp((succeeded_at_ - now) / throughput_memory);
}

void dispatcher::finish(const destination_slot& slot, std::optional<outcome> result) noexcept {
  lock guard(mutex_);
  if (result) {
    ++(result == outcome::success ? succeeded_ : failed_);
  } else {
    owner_->count_cancelled(1);
  }
  table_.set_threadless(--detached_);
  end(slot, result, false);
  arrange(std::move(guard));
}

void dispatcher::arrange(lock guard) noexcept {
  constexpr std::chrono::milliseconds before_next_try{250};
  if (table_.waiting() == 0) {
    hold_pool(detached_ > 0 && !owner_->stopped());
    return;
  }
  if (has_ticket_ || owner_->stopped()) return;
  if (table_.next(clock::now()) == nullptr) {
    set_alarm(table_.next_due());
    return;
  }
  has_ticket_ = true;
  guard.unlock();
  handover();
  try {
    owner_->post(task(runner(*this)), priority::high, when_full::follow_up);
  } catch (const std::exception&) {
    guard.lock();
    has_ticket_ = false;
    set_alarm(clock::now() + before_next_try);
  }
}

void dispatcher::hold_pool(bool holds) noexcept {
  if (std::exchange(holds_pool_, holds) == holds) return;
  if (holds) {
    owner_->workers().add_loose_end();
  } else {
    owner_->workers().remove_loose_end();
  }
}

void dispatcher::set_alarm(clock::time_point when) noexcept {
  if (when < alarm_at_ && owner_->timers().set(unowned(), when)) alarm_at_ = when;
}

void dispatcher::ring() noexcept {
  lock guard(mutex_);
  alarm_at_ = clock::time_point::max();
  arrange(std::move(guard));
}

void dispatcher::reconsider() noexcept {
  if (in_use()) arrange(lock(mutex_));
}

void dispatcher::hold(const destination_slot& slot, seconds retry_after) noexcept {
  lock guard(mutex_);
  table_.hold(slot, retry_after, clock::now());
  arrange(std::move(guard));
}

void dispatcher::reweigh(destination_slot& slot, double weight) noexcept {
  lock guard(mutex_);
  table_.reweigh(slot, weight, clock::now());
  arrange(std::move(guard));
  if (owner_->rate().limits()) owner_->workers().follow_rate();
}

void dispatcher::step_aside(destined_run& run) noexcept {
  lock guard(mutex_);
  run.stepped_aside = clock::now();
  table_.step_aside(*run.slot, run.stepped_aside);
  --on_threads_;
  arrange(std::move(guard));
}

void dispatcher::step_back(destined_run& run) noexcept {
  lock guard(mutex_);
  table_.step_back(*run.slot, run.stepped_aside, clock::now());
  ++on_threads_;
  arrange(std::move(guard));
}

// After the pool's end, the callback would run on this thread and so under the mutex.
void dispatcher::announce(const decision& made) {
  constexpr std::size_t most_untraced = 1000;
  if (owner_->stopped()) return;
  if (!owner_->settings().trace_file.empty() && decisions_.size() < most_untraced)
    decisions_.push_back(made);
  owner_->steering().announce(made);
}

overshoot_log::blame dispatcher::blame(std::string_view key, clock::time_point failed_at) const {
  const lock guard(mutex_);
  return table_.blame(key, failed_at);
}

bool dispatcher::spend_retry(std::string_view key) {
  const lock guard(mutex_);
  return table_.spend_retry(key);
}

std::size_t dispatcher::running() const {
  const lock guard(mutex_);
  return table_.running();
}

std::vector<destination_stats> dispatcher::busiest(std::size_t most) const {
  const lock guard(mutex_);
  return table_.busiest(most, clock::now());
}

destination_survey dispatcher::survey(std::size_t most,
                                      const std::vector<std::string>& named) const {
  const lock guard(mutex_);
  const clock::time_point now = clock::now();
  destination_survey found{.busiest = table_.busiest(most, now),
                           .named = {},
                           .all = {.running = table_.running(),
                                   .queued = table_.waiting(),
                                   .succeeded = all_succeeded_,
                                   .failed = all_failed_},
                           .most_running = table_.most_running()};
  for (const std::string& key : named) found.named.push_back(table_.find(key, now));
  return found;
}

observation dispatcher::take_totals() {
  const lock guard(mutex_);
  return table_.take_totals(clock::now());
}

std::vector<decision> dispatcher::take_decisions() {
  const lock guard(mutex_);
  return std::exchange(decisions_, {});
}

bool dispatcher::is_jammed() const {
  if (!in_use()) return false;
  const lock guard(mutex_);
  return on_threads_ == 0 && owner_->workers().lacks_threads();
}

void dispatcher::set_bounds(std::size_t min_threads, std::size_t max_threads) {
  lock guard(mutex_);
  table_.set_bounds(min_threads, max_threads);
  arrange(std::move(guard));
}

void dispatcher::fill(stats& figures) const {
  if (!in_use()) return;
  const lock guard(mutex_);
  figures.queued -= std::min<std::size_t>(figures.queued, has_ticket_ ? 1 : 0);
  figures.queued += table_.waiting();
  figures.blocked -= std::min(figures.blocked, on_threads_);
  figures.running += table_.running();
  figures.succeeded += succeeded_;
  figures.failed += failed_;
  figures.throughput += throughput(clock::now());
}

}  // namespace flyball::detail

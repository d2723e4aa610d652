#include "scheduler/group_state.hpp"

#include <array>
#include <stdexcept>
#include <utility>
#include <vector>

#include "scheduler/waiting.hpp"

namespace flyball::detail {

struct group_state::chunk {
  static constexpr std::uint32_t size = 32;

  std::shared_ptr<group_state> group;
  std::uint32_t filled = 0;   // under storing_
  std::uint32_t scanned = 0;  // under storing_; all before it are claimed
  std::atomic<std::uint32_t> unfinished{0};
  std::array<std::atomic<bool>, size> claimed{};
  std::array<task, size> tasks;

  [[nodiscard]] bool claim(std::uint32_t index) {
    return !claimed[index].exchange(true, std::memory_order_acq_rel);
  }
  // Whether an unclaimed task is at `scanned`.
  [[nodiscard]] bool scan() {
    while (scanned < filled && claimed[scanned].load(std::memory_order_relaxed)) ++scanned;
    return scanned < filled;
  }
};

class group_state::chunk_ticket : public ticket {
 public:
  explicit chunk_ticket(place at) : at_(std::move(at)) {}
  void operator()() const {
    worker& self = *worker::current();
    if (at_.part->claim(at_.index)) {
      at_.part->group->run(self, *at_.part, at_.index);
    } else {
      self.skip_ticket();
    }
  }
  void cancel() const noexcept {
    if (at_.part->claim(at_.index)) at_.part->group->discard(*at_.part, at_.index, loss::cut_off);
  }
  [[nodiscard]] bool spent() const noexcept {
    return at_.part->claimed[at_.index].load(std::memory_order_relaxed);
  }

 private:
  place at_;
};

// The group is busy for as long as this exists.
class group_state::destined_task : public ticket {
 public:
  destined_task(group_state& group, task&& work)
      : group_(group.shared_from_this()), work_(std::move(work)) {
    ++group_->busy_chunks_;
  }
  destined_task(destined_task&&) noexcept = default;
  destined_task(const destined_task&) = delete;
  destined_task& operator=(const destined_task&) = delete;
  destined_task& operator=(destined_task&&) = delete;
  ~destined_task() {
    work_.reset();
    if (group_) group_->end_busy();
  }

  void operator()() {
    worker& self = *worker::current();
    group_->call(self, work_);
    self.book();
  }
  void cancel() const noexcept { group_->report(loss::cut_off); }
  [[nodiscard]] static bool spent() noexcept { return false; }

 private:
  std::shared_ptr<group_state> group_;
  task work_;
};

group_state::group_state(scheduler& owner, const group_core& core, std::stop_source stop)
    : owner_(&owner),
      core_(&core),
      scope_(core.scope()),
      made_under_(core.made_under()),
      stop_(std::move(stop)) {}

void group_state::follow_caller() {
  if (worker* const self = worker::current()) link_to(*self, caller_stop_);
}

void group_state::link_to(worker& caller, stop_link& link) {
  if (!caller.can_stop_without(*owner_)) return;
  link.emplace(caller.stop_token(), [this] { cancel_as(loss::cut_off); });
}

group_state::place group_state::store(task&& work) {
  const std::lock_guard guard(storing_);
  if (chunks_.empty() || chunks_.back()->filled == chunk::size) {
    while (!chunks_.empty() && !chunks_.front()->scan()) chunks_.pop_front();
    auto fresh = std::make_shared<chunk>();
    fresh->group = shared_from_this();
    chunks_.push_back(std::move(fresh));
  }
  chunk& part = *chunks_.back();
  part.tasks[part.filled] = std::move(work);
  if (part.unfinished.fetch_add(1, std::memory_order_acq_rel) == 0) ++busy_chunks_;
  return {chunks_.back(), part.filled++};
}

void group_state::adopt(std::span<task* const> tasks, std::uint32_t running) {
  std::vector<place> places;
  try {
    places.reserve(tasks.size());
    while (places.size() < tasks.size()) places.push_back(store(task()));
  } catch (...) {
    release();
    throw;
  }
  busy_chunks_ += running;
  for (std::size_t index = 0; index < tasks.size(); ++index) {
    place& at = places[index];
    at.part->tasks[at.index] = std::move(*tasks[index]);
    tasks[index]->stand_in(chunk_ticket(std::move(at)));
  }
}

void group_state::post(task&& work, priority level, when_full policy) {
  owner_->require_same_process();
  place at = store(std::move(work));
  chunk& part = *at.part;
  const std::uint32_t index = at.index;
  task entry{chunk_ticket(std::move(at))};
  handover();
  // A cancel sets the flag and then takes storing_, so it finds the task or this finds the flag.
  if (const loss why = cancelled_.load(); why != loss::none) {
    withdraw(part, index, why);
    return;
  }
  // First, as the group may be gone once the ticket is queued.
  if (helpers_.load() > 0) {
    {
      const std::lock_guard guard(mutex_);
    }
    changed_.notify_all();
  }
  try {
    if (!queue_or_run(entry, level, policy)) withdraw(part, index, loss::cut_off);
  } catch (...) {
    // Unless a helper has taken it meanwhile, and so accepted it.
    if (withdraw(part, index, loss::refused)) throw;
  }
}

void group_state::post(task&& work, const destination& where) {
  check(where);
  // Both may be gone once the task is in.
  const auto self = shared_from_this();
  const auto pool = owner_->shared_from_this();
  task entry{destined_task(*this, std::move(work))};
  if (cancelled_.load() != loss::none) {
    entry.cancel();
    return;
  }
  pool->destinations().post(std::move(entry), where, whole(), dispatcher::entry::waits_for_room);
  if (cancelled_.load() != loss::none) pool->destinations().cancel(whole());
}

bool group_state::queue_or_run(task& entry, priority level, when_full policy) {
  if (owner_->post(std::move(entry), level, policy)) return true;
  // NOLINTBEGIN(*-use-after-move,*.Move): it was left alone
  worker& self = *worker::current();
  const turn mine(self, [&entry] { return !entry.spent(); });
  if (mine) self.run_nested(entry);
  // NOLINTEND(*-use-after-move,*.Move)
  return static_cast<bool>(mine);
}

bool group_state::run_unstarted(worker& self) {
  while (const auto at = next_unclaimed()) {
    if (!at->part->claim(at->index)) continue;
    self.in_nested_frame([&] { run(self, *at->part, at->index); });
    self.drop_spent(true);
    return true;
  }
  return false;
}

void group_state::run(worker& self, chunk& part, std::uint32_t index) {
  call(self, part.tasks[index]);
  part.tasks[index].reset();
  self.book();
  handover();
  finish_one(part);
}

void group_state::discard(chunk& part, std::uint32_t index, loss why) noexcept {
  part.tasks[index].reset();
  report(why);
  finish_one(part);
}

void group_state::report(loss why) noexcept {
  if (!reports_cancellations_ || why == loss::refused) return;
  owner_->count_cancelled(1);
  note({.cut_short = true});
}

bool group_state::withdraw(chunk& part, std::uint32_t index, loss why) noexcept {
  const bool unclaimed = part.claim(index);
  if (unclaimed) {
    discard(part, index, why);
  } else {
    owner_->queue().count_spent(-1);
  }
  return unclaimed;
}

void group_state::note(group_news news) noexcept {
  news.cut_short = news.cut_short && cancelled_.load() != loss::cancelled;
  if (!news.any()) return;
  const bool stops = stops_at_error_ && news.error;
  {
    const std::lock_guard guard(mutex_);
    news_.add(news);
  }
  if (stops && !stopped_at_error_.exchange(true)) cancel_as(loss::cancelled);
}

void group_state::finish_one(chunk& part) noexcept {
  if (part.unfinished.fetch_sub(1, std::memory_order_acq_rel) == 1) end_busy();
}

// Sequentially consistent: the waiter counts itself and then reads busy_chunks_.
void group_state::end_busy() noexcept {
  if (--busy_chunks_ > 0 || waiters_.load() == 0) return;
  {
    const std::lock_guard guard(mutex_);
  }
  changed_.notify_all();
}

std::optional<group_state::place> group_state::next_unclaimed() {
  const std::lock_guard guard(storing_);
  while (chunks_.size() > 1 && !chunks_.front()->scan()) chunks_.pop_front();
  if (chunks_.empty() || !chunks_.front()->scan()) return std::nullopt;
  return place{chunks_.front(), chunks_.front()->scanned};
}

void group_state::discard_all(loss why) noexcept {
  owner_->destinations().cancel(whole());
  while (const auto at = next_unclaimed()) {
    if (!at->part->claim(at->index)) continue;
    owner_->queue().count_spent(1);
    discard(*at->part, at->index, why);
  }
}

void group_state::mark_cancelled(loss why) noexcept {
  if (loss none = loss::none;
      !cancelled_.compare_exchange_strong(none, why) && why == loss::cancelled)
    cancelled_ = why;
}

void group_state::cancel_as(loss why) noexcept {
  // The waiter may be done with both as soon as the last task has gone.
  const auto self = shared_from_this();
  const auto pool = owner_->shared_from_this();
  const pool_entry present(*pool->errors());
  mark_cancelled(why);
  handover();
  discard_all(why);
  stop_.request_stop();
  pool->tidy();
}

bool group_state::finish(clock::time_point deadline) {
  owner_->require_same_process();
  worker* const self = worker::current();
  if (self != nullptr && self->is_within(*this))
    throw std::logic_error("flyball: a task cannot wait for its own group");
  if (over()) return true;
  stop_link while_waiting;
  if (self != nullptr && self->scope() == made_under_ && !caller_stop_)
    link_to(*self, while_waiting);
  const bool polls = deadline != clock::time_point::max() && deadline <= clock::now();
  return polls ? over() : await(*owner_, *this, deadline);
}

// With no thread to spare, tasks that the group's running ones post must be run by a helper too.
void group_state::sleep_until(clock::time_point deadline, bool helping) {
  std::unique_lock guard(mutex_);
  ++waiters_;
  helpers_ += helping ? 1 : 0;
  changed_.wait_until(guard, deadline, [&] { return over() || (helping && has_unstarted()); });
  helpers_ -= helping ? 1 : 0;
  --waiters_;
}

group_news group_state::take_news() {
  const std::lock_guard guard(mutex_);
  return std::exchange(news_, {});
}

void group_state::release() {
  caller_stop_.reset();
  const std::lock_guard guard(storing_);
  chunks_.clear();
}

}  // namespace flyball::detail

#include "scheduler/group_state.hpp"

#include <stdexcept>
#include <utility>

#include <flyball/errors.hpp>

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
  void operator()() const { at_.part->group->run(*at_.part, at_.index); }
  void cancel() const noexcept { at_.part->group->discard(*at_.part, at_.index, loss::with_pool); }
  [[nodiscard]] bool spent() const noexcept {
    return at_.part->claimed[at_.index].load(std::memory_order_relaxed);
  }

 private:
  place at_;
};

group_state::group_state(scheduler& owner) : owner_(&owner) {
  pool_stop_.emplace(owner.stop_token(), [this] { stop_.request_stop(); });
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

void group_state::post(task&& work, priority level, when_full policy) {
  owner_->require_same_process();
  place at = store(std::move(work));
  chunk& part = *at.part;
  const std::uint32_t index = at.index;
  task entry{chunk_ticket(std::move(at))};
  // cancel() sets the flag and then takes storing_, so it finds the task or this finds the flag.
  if (cancelled_.load()) {
    discard(part, index, loss::cancelled);
    return;
  }
  try {
    if (!owner_->post(std::move(entry), level, policy))
      worker::current()->run_nested(entry);  // NOLINT(*-use-after-move): left alone
  } catch (...) {
    // Unless a helper has taken it meanwhile, and so accepted it.
    if (discard(part, index, loss::refused)) throw;
  }
  if (helpers_.load() > 0) {
    {
      const std::lock_guard guard(mutex_);
    }
    changed_.notify_all();
  }
}

void group_state::run(chunk& part, std::uint32_t index) {
  worker& self = *worker::current();
  if (!part.claim(index)) {
    self.frame().booked = true;
    return;
  }
  self.frame().group = this;
  try {
    part.tasks[index]();
  } catch (...) {
    this_task::fail();
    note_error(std::current_exception());
  }
  part.tasks[index].reset();
  self.book();
  finish_one(part);
}

bool group_state::discard(chunk& part, std::uint32_t index, loss why) noexcept {
  if (!part.claim(index)) return false;
  part.tasks[index].reset();
  if (reports_cancellations_ && why != loss::refused) {
    owner_->count_cancelled(1);
    if (why == loss::with_pool) note_error(std::make_exception_ptr(task_cancelled()));
  }
  finish_one(part);
  return true;
}

void group_state::note_error(std::exception_ptr error) {
  const std::lock_guard guard(mutex_);
  if (!error_) error_ = std::move(error);
}

// Sequentially consistent: the waiter counts itself and then reads busy_chunks_.
void group_state::finish_one(chunk& part) noexcept {
  if (part.unfinished.fetch_sub(1, std::memory_order_acq_rel) != 1) return;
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

void group_state::cancel() noexcept {
  cancelled_ = true;
  while (const auto at = next_unclaimed()) discard(*at->part, at->index, loss::cancelled);
  stop_.request_stop();
}

worker* group_state::check_waiter() const {
  owner_->require_same_process();
  worker* self = owner_->own_worker();
  for (const task_frame* frame = self != nullptr ? &self->frame() : nullptr; frame != nullptr;
       frame = frame->outer) {
    if (frame->group == this)
      throw std::logic_error("flyball: a task cannot wait for its own group");
  }
  return self;
}

void group_state::finish() {
  if (worker* self = check_waiter()) {
    help(*self);
  } else {
    static_cast<void>(wait_until(clock::time_point::max()));
  }
}

// With no thread to spare, tasks that the group's running ones post must be run here too.
void group_state::help(worker& self) {
  ++helpers_;
  ++waiters_;
  while (busy_chunks_.load() > 0) {
    if (auto at = next_unclaimed()) {
      task mine{chunk_ticket(std::move(*at))};
      self.run_nested(mine);
      continue;
    }
    const blocking_scope stand_in;
    std::unique_lock guard(mutex_);
    changed_.wait(guard, [this] { return busy_chunks_.load() <= 0 || next_unclaimed(); });
  }
  --waiters_;
  --helpers_;
  self.reader().home->drop_spent();
}

bool group_state::wait_until(clock::time_point deadline) {
  std::unique_lock guard(mutex_);
  ++waiters_;
  const bool done =
      changed_.wait_until(guard, deadline, [this] { return busy_chunks_.load() <= 0; });
  --waiters_;
  return done;
}

std::exception_ptr group_state::take_error() {
  const std::lock_guard guard(mutex_);
  return std::exchange(error_, nullptr);
}

void group_state::release() {
  pool_stop_.reset();
  const std::lock_guard guard(storing_);
  chunks_.clear();
}

}  // namespace flyball::detail

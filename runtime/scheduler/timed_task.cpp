#include "scheduler/timed_task.hpp"

#include <cmath>
#include <utility>

#include <flyball/errors.hpp>

#include "scheduler/scheduler.hpp"
#include "support/require.hpp"

namespace flyball {

bool timer::cancel() const {
  const auto task = task_.lock();
  return task && task->cancel();
}

namespace detail {

class timed_task::queued : public ticket {
 public:
  explicit queued(std::shared_ptr<timed_task> timed) : timed_(std::move(timed)) {}
  void operator()() const { timed_->run(); }
  void cancel() const noexcept { timed_->dropped(); }
  [[nodiscard]] bool spent() const noexcept { return !timed_->has_ticket_; }

 private:
  std::shared_ptr<timed_task> timed_;
};

timer timed_task::start(scheduler& owner, seconds delay, kind type, task&& work) {
  owner.require_same_process();
  require(!std::isnan(delay.count()), "a delay must be a number");
  require(type != kind::repeating || delay > seconds(0), "a timer's period must be above 0");
  if (owner.workers().count().closed()) throw pool_closed();
  owner.timers().start();
  const auto timed = std::make_shared<timed_task>(owner, delay, type, std::move(work));
  if (!owner.timers().set(timed, timed->due_)) throw pool_closed();
  return timer(timed);
}

timed_task::timed_task(scheduler& owner, seconds delay, kind type, task&& work)
    : owner_(owner.weak_from_this()),
      period_(delay),
      kind_(type),
      due_(deadline_after(delay)),
      work_(std::move(work)) {}

void timed_task::ring() noexcept {
  constexpr std::chrono::milliseconds before_next_try{250};
  const auto owner = owner_.lock();
  const auto self = shared_from_this();
  std::unique_lock guard(mutex_);
  if (over_) return;
  has_ticket_ = true;
  try {
    owner->post(task(queued(self)), priority::normal, when_full::exceed);
    return;
  } catch (const std::exception&) {
    has_ticket_ = false;
  }
  // The system has refused the first worker, or else the pool is shut down.
  if (!owner->workers().count().closed() &&
      owner->timers().set(self, clock::now() + before_next_try)) {
    return;
  }
  guard.unlock();
  owner->conclude_aside(task([self] { self->dropped(); }));
}

void timed_task::dropped() noexcept {
  const auto owner = owner_.lock();
  if (cancel() && owner && kind_ == kind::once) owner->count_cancelled(1);
}

bool timed_task::cancel() {
  const auto owner = owner_.lock();
  if (owner && !owner->in_same_process()) return false;
  std::unique_lock guard(mutex_);
  const bool was_to_come = !std::exchange(over_, true);
  task unused = std::move(work_);
  if (has_ticket_.exchange(false) && owner) owner->queue().count_spent(1);
  guard.unlock();
  if (!owner) return was_to_come;
  owner->timers().clear(*this);
  const pool_entry present(*owner->errors());
  unused.reset();
  owner->tidy();
  return was_to_come;
}

void timed_task::run() {
  std::unique_lock guard(mutex_);
  if (!has_ticket_.exchange(false)) {
    worker::current()->skip_ticket();
    return;
  }
  task work = std::move(work_);
  over_ = kind_ != kind::repeating;
  guard.unlock();
  try {
    work();
  } catch (...) {
    rearm(std::move(work));
    throw;
  }
  rearm(std::move(work));
}

void timed_task::rearm(task&& work) {
  const auto owner = owner_.lock();
  const std::lock_guard guard(mutex_);
  if (over_) return;
  const seconds late = clock::now() - due_;
  due_ = deadline_after((std::floor(late / period_) + 1) * period_ - late);
  over_ = !owner->timers().set(shared_from_this(), due_);
  if (!over_) work_ = std::move(work);
}

}  // namespace detail
}  // namespace flyball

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
  [[nodiscard]] static bool spent() noexcept { return false; }

 private:
  std::shared_ptr<timed_task> timed_;
};

timer timed_task::start(scheduler& owner, seconds delay, kind type, task&& work) {
  owner.require_same_process();
  require(!std::isnan(delay.count()), "a delay must be a number");
  require(type != kind::repeating || delay > seconds(0), "a timer's period must be above 0");
  if (owner.workers().count().closed()) throw pool_closed();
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
  const auto owner = owner_.lock();
  try {
    owner->post(task(queued(shared_from_this())), priority::normal, when_full::exceed);
  } catch (const pool_closed&) {
    dropped();
  } catch (...) {
    dropped();
    owner->errors()->report(std::current_exception());
  }
}

void timed_task::dropped() noexcept {
  const auto owner = owner_.lock();
  if (cancel() && owner && kind_ == kind::once) owner->count_cancelled(1);
}

bool timed_task::cancel() {
  std::unique_lock guard(mutex_);
  const bool was_to_come = !std::exchange(over_, true);
  task unused = std::move(work_);
  guard.unlock();
  if (const auto owner = owner_.lock()) owner->timers().clear(*this);
  if (unused) unused.cancel();
  return was_to_come;
}

void timed_task::run() {
  std::unique_lock guard(mutex_);
  task work = std::move(work_);
  over_ = over_ || kind_ != kind::repeating;
  guard.unlock();
  if (!work) {  // cancelled in the queue
    if (worker* self = worker::current()) self->frame().booked = true;
    return;
  }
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

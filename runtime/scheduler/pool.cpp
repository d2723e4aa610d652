#include <flyball/pool.hpp>

#include <mutex>
#include <utility>

#include "scheduler/scheduler.hpp"
#include "scheduler/timed_task.hpp"

namespace flyball {
namespace {

// A share of it, as a callback, or a task that the call lets start, may destroy the pool.
std::shared_ptr<detail::scheduler> checked(const std::shared_ptr<detail::scheduler>& owner) {
  owner->require_same_process();
  return owner;
}

}  // namespace

pool::pool() : pool(options{}) {}

pool::pool(options settings)
    : scheduler_(std::make_shared<detail::scheduler>(std::move(settings))) {}

pool::~pool() {
  if (!scheduler_->in_same_process()) {
    // Its threads do not exist here, and its locks may be held forever.
    union keep_forever {
      std::shared_ptr<detail::scheduler> scheduler;
      ~keep_forever() {}  // NOLINT(modernize-use-equals-default)
    };
    const keep_forever kept{std::move(scheduler_)};
    return;
  }
  scheduler_->begin_shutdown(shutdown_mode::drain);
  scheduler_->finish_shutdown();
  scheduler_->errors()->close();
}

void pool::enqueue(detail::task&& work, priority level) {
  scheduler_->post(std::move(work), level, detail::when_full::wait);
}

void pool::enqueue(detail::task&& work, const destination& where) {
  scheduler_->destinations().post(std::move(work), where, nullptr,
                                  detail::dispatcher::entry::waits_for_room);
}

bool pool::enqueue_at_once(detail::task_recipe work, priority level) {
  return scheduler_->post_at_once(work, level);
}

detail::lane* pool::reserve(seconds timeout, priority level) {
  return scheduler_->reserve(timeout, level);
}

void pool::unreserve(detail::lane& place) noexcept {
  const std::lock_guard end(place.back_lock());
  place.return_credit();
}

void pool::enqueue_reserved(detail::task&& work, detail::lane& place) {
  scheduler_->post_reserved(std::move(work), place);
}

timer pool::start_timer(seconds delay, bool repeats, detail::task&& work) {
  using kind = detail::timed_task::kind;
  return detail::timed_task::start(*scheduler_, delay, repeats ? kind::repeating : kind::once,
                                   std::move(work));
}

void pool::wait() { static_cast<void>(scheduler_->wait_until(detail::clock::time_point::max())); }

bool pool::wait_for(seconds timeout) {
  return scheduler_->wait_until(detail::deadline_after(timeout));
}

void pool::pause() { checked(scheduler_)->workers().pause_unless_closed(); }

void pool::resume() { checked(scheduler_)->workers().set_paused(false); }

void pool::resize(std::size_t min_threads, std::size_t max_threads) {
  const std::shared_ptr<detail::scheduler> owner = checked(scheduler_);
  owner->workers().set_bounds(min_threads, max_threads);
  owner->destinations().set_bounds(min_threads, max_threads);
}

void pool::shutdown(shutdown_mode mode) {
  const std::shared_ptr<detail::scheduler> owner = checked(scheduler_);
  owner->begin_shutdown(mode);
  if (owner->may_await_end()) owner->finish_shutdown();
}

stats pool::stats() const { return scheduler_->stats(); }

std::vector<destination_stats> pool::destinations(std::size_t most) const {
  return checked(scheduler_)->destinations().busiest(most);
}

namespace detail {

scheduler& scheduler_of(const pool& owner) {
  owner.scheduler_->require_same_process();
  return *owner.scheduler_;
}

namespace {

class resumption : public ticket {
 public:
  resumption(std::coroutine_handle<> caller, scheduler& owner, bool& cancelled)
      : caller_(caller), owner_(&owner), cancelled_(&cancelled) {}
  void operator()() const { caller_.resume(); }
  void cancel() const noexcept {
    owner_->count_cancelled(1);
    *cancelled_ = true;
    caller_.resume();
  }
  [[nodiscard]] static bool spent() noexcept { return false; }

 private:
  std::coroutine_handle<> caller_;
  scheduler* owner_;
  bool* cancelled_;
};

}  // namespace

void schedule_awaiter::await_suspend(std::coroutine_handle<> caller) {
  owner_->post(task(resumption(caller, *owner_, cancelled_)), level_, when_full::wait);
}

}  // namespace detail
}  // namespace flyball

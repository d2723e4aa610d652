#include <flyball/detail/resource_store.hpp>

#include <algorithm>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <utility>
#include <vector>

#include <flyball/pool.hpp>

#include "resilience/callouts.hpp"
#include "resilience/idle_levels.hpp"
#include "scheduler/scheduler.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

// Resources are opened, checked and closed without the lock. Each has a place against `max_size`
// from before it is opened until after it is closed.
class timed_resource_store final : public resource_store,
                                   public alarm,
                                   public std::enable_shared_from_this<timed_resource_store> {
 public:
  timed_resource_store(scheduler& owner, settings given)
      : owner_(owner.shared_from_this()), settings_(std::move(given)), demand_(settings_.idle) {
    require(settings_.open != nullptr, "a resource pool needs an open function");
    require(settings_.max_size >= 1 && settings_.min_size <= settings_.max_size,
            "a resource pool needs max_size >= 1 and min_size <= max_size");
  }

  resource take(seconds timeout) override {
    owner_->require_same_process();
    lock guard(mutex_);
    if (!await_place(guard, timeout)) return nullptr;
    demand_.take(clock::now().time_since_epoch());
    wake_first_waiter();
    try {
      while (resource reused = take_idle()) {
        if (is_usable(guard, reused)) return reused;
      }
      guard.unlock();
      resource opened = settings_.open();
      guard.lock();
      ++totals_.opened;
      return opened;
    } catch (...) {
      if (!guard) guard.lock();
      free_place();
      throw;
    }
  }

  void give_back(resource used, bool broken) noexcept override {
    if (!owner_->in_same_process()) return;
    if (broken) used.reset();
    const lock guard(mutex_);
    totals_.discarded += broken ? 1 : 0;
    const seconds keep_for = free_place();
    if (broken || closed_) return;
    idle_.push_back({std::move(used), deadline_after(keep_for)});
    if (has_spares()) arm_at(idle_.back().expires);
  }

  void close() noexcept override {
    if (!owner_->in_same_process()) return;
    std::vector<idle_resource> unwanted;
    lock guard(mutex_);
    closed_ = true;
    unwanted.swap(idle_);
    owner_->timers().clear(*this);
    callouts_.await_other_threads(guard);
  }

  [[nodiscard]] resource_stats stats() const override {
    owner_->require_same_process();
    const lock guard(mutex_);
    resource_stats figures = totals_;
    figures.leased = demand_.in_use();
    figures.idle = idle_.size();
    figures.waiting = waiters_.size();
    return figures;
  }

  // Closing may block, which the timer thread must not.
  void ring() noexcept override {
    if (owner_->workers().count().closed()) return;
    owner_->background().send(task([self = shared_from_this()] { self->close_expired(); }),
                              background_kind::waiting);
  }

 private:
  using lock = std::unique_lock<std::mutex>;

  struct idle_resource {
    resource held;
    clock::time_point expires;
  };

  [[nodiscard]] bool has_place() const { return demand_.in_use() + closing_ < settings_.max_size; }
  [[nodiscard]] bool has_spares() const {
    return demand_.in_use() + idle_.size() > settings_.min_size;
  }

  [[nodiscard]] bool await_place(lock& guard, seconds timeout) {
    if (waiters_.empty() && has_place()) return true;
    const clock::time_point deadline = deadline_after(timeout);
    const std::stop_token stop =
        deadline == clock::time_point::max() ? this_task::stop_token() : std::stop_token();
    std::condition_variable_any mine;
    waiters_.push_back(&mine);
    const bool served = mine.wait_until(guard, stop, deadline,
                                        [&] { return waiters_.front() == &mine && has_place(); });
    waiters_.erase(std::ranges::find(waiters_, &mine));
    if (!served && stop.stop_requested()) throw task_cancelled();
    return served;
  }

  void wake_first_waiter() {
    if (!waiters_.empty() && has_place()) waiters_.front()->notify_one();
  }

  seconds free_place() {
    const seconds keep_for = demand_.give_back(clock::now().time_since_epoch());
    wake_first_waiter();
    return keep_for;
  }

  [[nodiscard]] resource take_idle() {
    if (idle_.empty()) return nullptr;
    resource newest = std::move(idle_.back().held);
    idle_.pop_back();
    return newest;
  }

  // Closes it if not.
  [[nodiscard]] bool is_usable(lock& guard, resource& reused) {
    if (!settings_.is_usable) return true;
    guard.unlock();
    bool usable = false;
    try {
      usable = settings_.is_usable(reused.get());
    } catch (...) {
      reused.reset();
      guard.lock();
      ++totals_.discarded;
      throw;
    }
    if (!usable) reused.reset();
    guard.lock();
    totals_.discarded += usable ? 0 : 1;
    return usable;
  }

  void arm_at(clock::time_point time) {
    // Without a timer thread, the next resource to come back tries again.
    if (time < armed_for_ && owner_->timers().set(shared_from_this(), time)) armed_for_ = time;
  }

  void close_expired() {
    lock guard(mutex_);
    armed_for_ = clock::time_point::max();
    while (!idle_.empty() && has_spares()) {
      const auto first = std::ranges::min_element(idle_, {}, &idle_resource::expires);
      if (first->expires > clock::now()) {
        arm_at(first->expires);
        return;
      }
      resource expired = std::move(first->held);
      idle_.erase(first);
      ++closing_;
      callouts_.make(guard, [&] { expired.reset(); });
      --closing_;
      ++totals_.expired;
      wake_first_waiter();
    }
  }

  std::shared_ptr<scheduler> owner_;
  settings settings_;

  mutable std::mutex mutex_;
  idle_levels demand_;
  std::vector<idle_resource> idle_;  // the newest is lent first, so that spare ones expire
  std::deque<std::condition_variable_any*> waiters_;
  std::size_t closing_ = 0;
  callouts callouts_;
  resource_stats totals_;
  clock::time_point armed_for_ = clock::time_point::max();
  bool closed_ = false;
};

}  // namespace

std::shared_ptr<resource_store> resource_store::make(pool& workers, settings given) {
  return std::make_shared<timed_resource_store>(scheduler_of(workers), std::move(given));
}

}  // namespace flyball::detail

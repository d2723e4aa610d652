#include <flyball/detail/group_core.hpp>

#include <algorithm>
#include <chrono>
#include <mutex>
#include <new>
#include <thread>
#include <utility>
#include <vector>

#include <flyball/errors.hpp>

#include "scheduler/group_state.hpp"
#include "scheduler/index_loop.hpp"

namespace flyball::detail {
namespace {

// For a cancel or a wait, which must not fail.
template <class F>
void retry_without_memory(const F& step) {
  for (;; std::this_thread::sleep_for(std::chrono::milliseconds(1))) {
    try {
      return step();
    } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch)
    }
  }
}

}  // namespace

void group_news::add(group_news& later) {
  if (!error) error = std::exchange(later.error, nullptr);
  cut_short = cut_short || later.cut_short;
  effect = std::max(effect, later.effect);
}

group_news group_news::of_exception(worker& self) noexcept {
  const shutdown_effect effect = self.effect_of_shutdown(true);
  if (!self.fail_by_exception()) return {.cut_short = true, .effect = effect};
  return {.error = std::current_exception(), .effect = effect};
}

group_core::group_core(scheduler& owner) : owner_(&owner) {
  worker* const self = worker::current();
  if (self != nullptr) maker_ = self->identify();
  if (self != nullptr && &self->owner() == owner_) [[likely]] {
    home_ = self->reader().home;
    return;
  }
  owner.require_same_process();
  share_locked();
}

void group_core::close() noexcept {
  if (!owner_->in_same_process()) return;
  finish_items();
  if (is_shared()) state_->release();
}

group_state& group_core::share() {
  if (is_shared()) return *state_;
  {
    const std::lock_guard end(home_->back_lock());
    const bool had_forks = forks_.load(std::memory_order_relaxed) > 0;
    share_locked();
    if (!had_forks) return *state_;
  }
  // In the line, its tickets are dropped once they are spent.
  home_->offer_forks(lane::forks_to_queue::all);
  return *state_;
}

void group_core::share_locked() {
  const std::uint32_t count = forks_.load(std::memory_order_relaxed);
  if (count == shared) return;
  std::vector<task*> tasks;
  tasks.reserve(count);
  std::uint32_t end = oldest_fork_;
  for (; tasks.size() < count; ++end) {
    if (forked_task& one = home_->forks()[end]; one.group == this) tasks.push_back(&one.work);
  }
  auto made = std::make_shared<group_state>(*owner_, *this);
  made->adopt(tasks);
  for (std::uint32_t place = oldest_fork_; place < end; ++place) {
    if (forked_task& one = home_->forks()[place]; one.group == this) one.group = nullptr;
  }
  if (runs_fork_) made->begin_busy();
  made->note(std::exchange(news_, {}));
  state_ = std::move(made);
  forks_.store(shared, std::memory_order_release);
}

void group_core::post(task&& work, priority level) {
  worker* const self = worker::current();
  const auto add_fork = [&](fork_stack& forks) {
    const std::uint32_t count = forks_.load(std::memory_order_relaxed);
    if (count == shared) return false;
    const std::uint32_t place = forks.add();
    forks[place].work = std::move(work);
    forks[place].group = this;
    if (count == 0) oldest_fork_ = place;
    forks_.store(count + 1, std::memory_order_relaxed);
    return true;
  };
  if (self != nullptr && self->reader().home == home_ && level == priority::normal &&
      !is_shared() && owner_->post_fork(*self, add_fork)) [[likely]]
    return;
  owner_->require_same_process();
  share().post(std::move(work), level, when_full::wait);  // NOLINT(*-use-after-move)
}

inline void group_core::run_fork(worker& self, task& work) noexcept {
  self.frame().part_of = this;
  self.frame().local_group = this;
  try {
    work();
    if (const shutdown_effect effect = self.effect_of_shutdown(false);
        effect != shutdown_effect::none) [[unlikely]]
      note({.effect = effect});
  } catch (...) {
    note(group_news::of_exception(self));
  }
  work.reset();
  self.book();
}

void group_core::note(group_news news) noexcept {
  std::unique_lock end(home_->back_lock());
  if (!is_shared()) return news_.add(news);
  end.unlock();
  state_->note(std::move(news));
}

// While a fork runs, a cancel of `outer` finds this group through `inner_`.
inline bool group_core::run_forks(worker& self, group_core* outer, group_news& news) noexcept {
  fork_stack& forks = home_->forks();
  std::unique_lock end(home_->back_lock());
  std::uint32_t left = forks_.load(std::memory_order_relaxed);
  while (left != 0 && left != shared && self.has_turn() &&
         (outer == nullptr || !outer->is_stopped())) {
    task next = std::move(forks[oldest_fork_].work);
    forks.remove(oldest_fork_);
    home_->return_credit();
    forks_.store(left - 1, std::memory_order_relaxed);
    while (left > 1 && forks[oldest_fork_].group != this) ++oldest_fork_;
    runs_fork_ = true;
    if (outer != nullptr) outer->inner_ = this;
    end.unlock();
    self.in_nested_frame([&] { run_fork(self, next); });
    end.lock();
    left = forks_.load(std::memory_order_relaxed);
    runs_fork_ = left == shared;
  }
  if (outer != nullptr) outer->inner_ = nullptr;
  if (left == 0) {
    if (news_.any()) [[unlikely]]
      news = std::exchange(news_, {});
    return true;
  }
  const bool counts_as_busy = std::exchange(runs_fork_, false);
  end.unlock();
  if (counts_as_busy) state_->end_busy();
  return false;
}

bool group_core::join_under(const std::stop_token& stop, group_news& news) noexcept {
  const std::stop_callback with_maker(stop, [this] { cancel_as(group_loss::cut_off); });
  return run_forks(*worker::current(), nullptr, news);
}

inline bool group_core::join_locally(group_news& news) noexcept {
  worker* const self = worker::current();
  if (self == nullptr || !self->is_running(maker_)) return false;
  if (const std::uint32_t count = forks_.load(std::memory_order_relaxed);
      count == 0 || count == shared)
    return count == 0;
  task_frame& frame = self->frame();
  if (self->can_stop_without(*owner_)) frame.heeds_stop = true;
  return frame.stop != nullptr ? join_under(*frame.stop, news)
                               : run_forks(*self, frame.local_group, news);
}

void group_core::deliver(group_news news) const {
  worker::pass_up(news.effect);
  if (news.error) std::rethrow_exception(news.error);
  if (news.cut_short && owner_->stopped()) throw cancelled_by_shutdown();
  if (news.cut_short) throw task_cancelled();
}

void group_core::wait() {
  group_news news;
  if (!join_locally(news)) [[unlikely]] {
    owner_->require_same_process();
    retry_without_memory([&] {
      if (join_locally(news)) return;
      share().finish();
      news = state_->take_news();
    });
  }
  if (news.any()) [[unlikely]]
    deliver(std::move(news));
}

bool group_core::wait_for(seconds timeout) {
  owner_->require_same_process();
  if (!share().finish(deadline_after(timeout))) return false;
  deliver(state_->take_news());
  return true;
}

void group_core::cancel_as(group_loss why) noexcept {
  if (!owner_->in_same_process()) return;
  if (home_ == nullptr) return state_->cancel_as(why);
  // The waiter may be done with the group and the pool as soon as the last task has gone.
  const auto pool = owner_->shared_from_this();
  std::vector<std::shared_ptr<group_state>> nested;
  retry_without_memory([&] {
    nested.clear();
    const std::lock_guard end(home_->back_lock());
    for (group_core* one = this; one != nullptr; one = one->inner_) {
      one->share_locked();
      nested.push_back(one->state_);
    }
    for (group_core* one = this; one != nullptr; one = one->inner_) {
      one->stopped_.store(true, std::memory_order_release);
      one->state_->mark_cancelled(one == this ? why : group_loss::cut_off);
    }
  });
  for (const auto& one : nested) one->cancel_as(std::exchange(why, group_loss::cut_off));
}

void group_core::follow_caller() { share().follow_caller(); }

// A task that runs for_each on a full queue does the item itself: that needs no memory or thread.
void group_core::post_item(task&& work) {
  if (state_->is_cancelled()) throw task_cancelled();
  const bool in_task = owner_->own_worker() != nullptr;
  state_->post(std::move(work), priority::normal, in_task ? when_full::refuse : when_full::wait);
}

void group_core::for_each_index(std::size_t count, indexed_body body) {
  follow_caller();
  run_index_loop(*state_, count, body);
  deliver(state_->take_news());
}

void group_core::finish_items() noexcept {
  owner_->errors()->guard([this] {
    try {
      wait();
    } catch (const task_cancelled&) {  // NOLINT(bugprone-empty-catch): counted, and not an error
    }
  });
}

}  // namespace flyball::detail

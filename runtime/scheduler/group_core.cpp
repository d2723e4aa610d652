#include <flyball/detail/group_core.hpp>

#include <algorithm>
#include <chrono>
#include <mutex>
#include <new>
#include <optional>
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

// Most groups' tokens are never asked for.
struct group_core::stop_signal {
  struct relay {
    const std::stop_source* to;
    // On a copy, as a callback may end the group.
    void operator()() const { std::stop_source(*to).request_stop(); }
  };

  explicit stop_signal(scheduler& owner) : with_pool(owner.unshared_stop_token(), relay{&source}) {}

  std::uint16_t process = process_generation();
  std::stop_source source;
  std::stop_token token = source.get_token();
  std::stop_callback<relay> with_pool;
};

// After a fork(), the lock of the pool's token may be held forever.
void group_core::stop_deleter::operator()(stop_signal* signal) const noexcept {
  if (signal->process == process_generation()) delete signal;
}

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
  if (self != nullptr) {
    maker_ = self->identify();
    made_under_ = self->scope();
  }
  scope_ = self != nullptr ? self->new_scope() : scope_id{id_supply::take()};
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

bool group_core::is_cancelled() const { return is_shared() && state_->is_cancelled(); }

group_core::stop_signal& group_core::signal_locked() {
  if (!stop_) stop_.reset(new stop_signal(*owner_));
  return *stop_;
}

const std::stop_token& group_core::token() {
  const std::lock_guard end(home_->back_lock());
  return signal_locked().token;
}

group_state& group_core::share() {
  if (is_shared()) return *state_;
  {
    const std::lock_guard end(home_->back_lock());
    const bool had_forks = forks_ > 0;
    share_locked();
    if (!had_forks) return *state_;
  }
  // In the line, its tickets are dropped once they are spent.
  home_->offer_forks();
  return *state_;
}

void group_core::share_locked() {
  const std::uint32_t open = open_.load(std::memory_order_relaxed);
  if (open == shared) return;
  std::vector<task*> tasks;
  tasks.reserve(forks_);
  std::uint32_t end = oldest_fork_;
  for (; tasks.size() < forks_; ++end) {
    if (forked_task& one = home_->forks()[end]; one.group == this) tasks.push_back(&one.work);
  }
  auto made = std::make_shared<group_state>(*owner_, *this, signal_locked().source);
  made->adopt(tasks, open - forks_);
  for (std::uint32_t place = oldest_fork_; place < end; ++place) {
    if (forked_task& one = home_->forks()[place]; one.group == this) one.group = nullptr;
  }
  forks_ = 0;
  made->note(std::exchange(news_, {}));
  state_ = std::move(made);
  open_.store(shared, std::memory_order_release);
}

[[gnu::always_inline]] inline bool group_core::may_fork(priority level) const {
  const worker* const self = worker::current();
  return self != nullptr && level == priority::normal && self->is_running(maker_) && !is_shared();
}

[[gnu::always_inline]] inline bool group_core::fork(task& work) {
  return owner_->post_fork(*home_, [&](fork_stack& forks) {
    const std::uint32_t open = open_.load(std::memory_order_relaxed);
    if (open == shared) return false;
    open_.store(open + 1, std::memory_order_relaxed);
    const std::uint32_t place = forks.add();
    if (forks_++ == 0) oldest_fork_ = place;
    forked_task& one = forks[place];
    one.group = this;
    std::construct_at(&one.work, std::move(work));  // a gap's task is empty
    return true;
  });
}

void group_core::post(task&& work, priority level) {
  if (!may_fork(level) || !fork(work)) [[unlikely]]
    post_with_care(std::move(work), level);
}

void group_core::post(task&& work, const destination& where) {
  owner_->require_same_process();
  share().post(std::move(work), where);
}

[[gnu::noinline]] void group_core::post_with_care(task&& work, priority level) {
  while (may_fork(level) && owner_->make_room_for_fork(*worker::current())) {
    if (fork(work)) return;
  }
  owner_->require_same_process();
  share().post(std::move(work), level, when_full::wait);
}

inline task group_core::take_oldest_fork(lane& home) noexcept {
  fork_stack& forks = home.forks();
  std::uint32_t place = oldest_fork_;
  task oldest = std::move(forks[place].work);
  forks.remove(place);
  home.return_credit();
  if (--forks_ > 0) {
    for (++place; forks[place].group != this;) ++place;
    oldest_fork_ = place;
  }
  return oldest;
}

inline void group_core::run_fork(worker& self, task& work) noexcept {
  self.frame().part_of = this;
  self.frame().local_group = this;
  self.frame().scope = scope_;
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
  if (!is_shared()) {
    has_news_.store(true, std::memory_order_relaxed);
    news_.add(news);
    return;
  }
  end.unlock();
  state_->note(std::move(news));
}

// Under the lock. Returns false if it has become shared, and then end_busy() is due instead.
inline bool group_core::end_fork() noexcept {
  const std::uint32_t open = open_.load(std::memory_order_relaxed);
  if (open != shared) open_.store(open - 1, std::memory_order_release);
  return open != shared;
}

bool group_core::steal_locked(task& into) {
  // Each of these steals takes the lock from its maker twice, and sharing costs about ten of them.
  constexpr std::uint32_t most_steals = 16;
  if (steals_ == most_steals) return false;
  ++steals_;
  into = take_oldest_fork(*home_);
  return true;
}

void group_core::run_stolen(worker& thief, task& work) noexcept {
  thief.frame().away_from_maker = true;
  run_fork(thief, work);
  thief.frame().local_group = nullptr;
  handover();
  std::unique_lock end(home_->back_lock());
  if (end_fork()) return;
  const std::shared_ptr<group_state> state = state_;  // the group may go before end_busy() returns
  end.unlock();
  state->end_busy();
}

// Meanwhile a cancel of `outer` finds this group through `inner_`.
[[gnu::always_inline]] inline bool group_core::run_forks(worker& self, group_core* outer) noexcept {
  lane& home = *home_;
  spin_lock& end = home.back_lock();
  end.lock();
  const bool goes_on = outer == nullptr || !outer->is_cancelled();
  if (outer != nullptr) outer->inner_ = this;
  bool owes_end = false;
  while (forks_ > 0 && goes_on && self.has_turn()) {
    {
      task next = take_oldest_fork(home);
      end.unlock();
      self.in_nested_frame([&] { run_fork(self, next); });
    }
    end.lock();
    owes_end = !end_fork();
  }
  if (open_.load(std::memory_order_relaxed) != 0 && forks_ == 0 && !is_shared()) [[unlikely]] {
    end.unlock();
    self.linger([this] { return open_.load(std::memory_order_relaxed) == 0 || is_shared(); });
    end.lock();
  }
  if (outer != nullptr) outer->inner_ = nullptr;
  steals_ = 0;
  const bool joined = open_.load(std::memory_order_relaxed) == 0;
  end.unlock();
  if (owes_end) state_->end_busy();
  return joined;
}

bool group_core::join_under(const std::stop_token& stop) noexcept {
  const std::stop_callback with_maker(stop, [this] { cancel_as(group_loss::cut_off); });
  return run_forks(*worker::current(), nullptr);
}

[[gnu::always_inline]] inline bool group_core::join_locally() noexcept {
  worker* const self = worker::current();
  if (self == nullptr || !self->is_running(maker_)) return false;
  if (const std::uint32_t open = open_.load(std::memory_order_acquire); open == 0 || open == shared)
    return open == 0;
  task_frame& frame = self->frame();
  if (frame.stop != nullptr || frame.away_from_maker) return join_under(self->stop_token());
  frame.heeds_stop = frame.heeds_stop || frame.local_group != nullptr;
  return run_forks(*self, frame.local_group);
}

void group_core::deliver(const group_news& news) const {
  worker::pass_up(news.effect);
  if (news.error) std::rethrow_exception(news.error);
  if (news.cut_short && owner_->stopped()) throw cancelled_by_shutdown();
  if (news.cut_short) throw task_cancelled();
}

void group_core::wait() {
  if (!join_locally() || has_news()) [[unlikely]]
    wait_with_care();
}

// Its frame stays on the stack of a deep recursion, so the rest is in functions of their own.
[[gnu::noinline]] void group_core::wait_with_care() {
  if (delivers_local_news()) return;
  retry_without_memory([this] { state_->finish(); });
  deliver_shared_news();
}

// Or else leaves it shared. Another thread may share it at any moment, which moves its news.
[[gnu::noinline]] bool group_core::delivers_local_news() {
  owner_->require_same_process();
  const worker* const self = worker::current();
  std::optional<group_news> news;
  bool is_first_try = true;
  retry_without_memory([&] {
    if (!std::exchange(is_first_try, false)) static_cast<void>(join_locally());
    if (!is_shared() && self != nullptr && self->is_running(maker_)) {
      const std::lock_guard end(home_->back_lock());
      if (open_.load(std::memory_order_relaxed) == 0) {
        has_news_.store(false, std::memory_order_relaxed);
        news = std::exchange(news_, {});
      }
    }
    if (!news) share();
  });
  if (news) deliver(*news);
  return news.has_value();
}

[[gnu::noinline]] void group_core::deliver_shared_news() { deliver(state_->take_news()); }

bool group_core::wait_for(seconds timeout) {
  owner_->require_same_process();
  if (!share().finish(deadline_after(timeout))) return false;
  deliver_shared_news();
  return true;
}

void group_core::cancel_as(group_loss why) noexcept {
  if (!owner_->in_same_process()) return;
  if (home_ == nullptr) {
    state_->cancel_as(why);
    return;
  }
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
    for (const auto& one : nested) one->mark_cancelled(one == state_ ? why : group_loss::cut_off);
  });
  for (const auto& one : nested) one->cancel_as(std::exchange(why, group_loss::cut_off));
}

void group_core::begin_loop(bool stops_at_error) {
  share().follow_caller();
  if (stops_at_error) state_->stop_at_first_error();
}

read_ahead_place group_core::await_room() {
  read_ahead& ahead = state_->reading();
  ahead.admit();
  return read_ahead_place(&ahead);
}

void read_ahead_leaver::operator()(read_ahead* ahead) const noexcept { ahead->leave(); }

bool group_core::has_met_error() const { return state_->has_stopped_at_error(); }

// A task that runs for_each on a full queue does the item itself: that needs no memory or thread.
void group_core::post_item(task&& work) {
  if (state_->is_cancelled() && !has_met_error()) throw task_cancelled();
  const bool in_task = owner_->own_worker() != nullptr;
  state_->post(std::move(work), priority::normal, in_task ? when_full::refuse : when_full::wait);
}

void group_core::for_each_index(std::size_t count, indexed_body body) {
  run_index_loop(*state_, count, body);
  deliver_shared_news();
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

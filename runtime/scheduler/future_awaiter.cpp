#include <flyball/detail/future_awaiter.hpp>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <stop_token>
#include <utility>
#include <vector>

#include "scheduler/scheduler.hpp"
#include "scheduler/waiting.hpp"

namespace flyball::detail {

// The rest of a suspended coroutine. It never runs inside the call that ends a future, so it is no
// part of that task, and a chain of coroutines takes no stack.
class continuation final : public future_listener,
                           public std::enable_shared_from_this<continuation> {
 public:
  continuation(std::coroutine_handle<> caller, std::size_t needed)
      : caller_(caller), missing_(static_cast<std::ptrdiff_t>(needed)) {}

  // Returns whether the coroutine has to suspend. If so, it may be running again already.
  [[nodiscard]] bool follow(std::span<future_core* const> futures) {
    for (future_core* one : futures) {
      if (!one->listen(shared_from_this()) && is_last_needed()) return false;
    }
    return !is_second_to_arrive();
  }
  void forget() noexcept { caller_ = nullptr; }

  void ended(scheduler& pool, bool cancelled) noexcept override {
    if (!is_last_needed() || !is_second_to_arrive() || !caller_.load()) return;
    // A cancel or a deadline must not wait for a slot.
    if (cancelled || pool.own_worker() == nullptr || !post_to(pool)) send_aside(pool);
  }

 private:
  struct entry : rate_free_ticket {
    entry(std::shared_ptr<continuation> whose, scheduler& owner)
        : self(std::move(whose)), pool(&owner) {}
    void operator()() const { self->resume(); }
    void cancel() const noexcept { self->send_aside(*pool); }
    [[nodiscard]] static bool spent() noexcept { return false; }

    std::shared_ptr<continuation> self;
    scheduler* pool;
  };

  [[nodiscard]] bool is_last_needed() { return missing_.fetch_sub(1) == 1; }
  // Of follow() and the future that ends the wait.
  [[nodiscard]] bool is_second_to_arrive() { return one_has_arrived_.exchange(true); }

  void resume() {
    if (const std::coroutine_handle<> caller = caller_.exchange(nullptr)) caller.resume();
  }

  // Ahead of the queue, or a backlog would add its whole wait a second time.
  [[nodiscard]] bool post_to(scheduler& pool) noexcept {
    try {
      return pool.post(task(entry(shared_from_this(), pool)), priority::high, when_full::follow_up);
    } catch (...) {
      return false;
    }
  }

  void send_aside(scheduler& pool) noexcept {
    pool.resume_aside(task([self = shared_from_this(), &pool] {
      // The timer thread runs background jobs while the system refuses threads.
      if (role_of_this_thread() == thread_role::timer && self->leave_timer_thread(pool)) return;
      const scheduler* const outer = std::exchange(scheduler::resuming_for(), &pool);
      self->resume();
      scheduler::resuming_for() = outer;
    }));
  }

  [[nodiscard]] bool leave_timer_thread(scheduler& pool) {
    return post_to(pool) ||
           pool.background().send(task(entry(shared_from_this(), pool)), background_kind::waiting);
  }

  std::atomic<std::coroutine_handle<>> caller_;
  std::atomic<std::ptrdiff_t> missing_;
  std::atomic<bool> one_has_arrived_{false};
};

suspension::~suspension() {
  if (rest_) rest_->forget();
}

bool suspension::begin(std::coroutine_handle<> caller, std::span<future_core* const> futures,
                       std::size_t needed) {
  if (needed == 0) return false;
  const auto rest = std::make_shared<continuation>(caller, needed);
  rest_ = rest;
  return rest->follow(futures);
}

// Several futures as one piece of work of one pool: the waiter's own, if it has any of them.
class first_of_futures final : public awaited {
 public:
  explicit first_of_futures(std::span<future_core* const> futures) : futures_(futures) {}

  void wait() {
    // Work that the waiter runs keeps it from seeing another end first, so other threads get this
    // long to start them all.
    constexpr seconds head_start = std::chrono::milliseconds(100);
    if (over() || !listen_to_all()) return;
    worker* const self = worker::current();
    const auto pool = choose_pool(self);
    if (!pool) {
      sleep_until(clock::time_point::max(), false);
      return;
    }
    std::vector<future_core*> in_scope;
    for (future_core* one : futures_) {
      if (one->is_in_scope_of(self)) in_scope.push_back(one);
    }
    const std::stop_callback with_waiter(in_scope.empty() ? std::stop_token() : self->stop_token(),
                                         [&in_scope] {
                                           for (future_core* one : in_scope) one->stop_with_maker();
                                         });
    const bool others_can_start = pool->own_worker() != nullptr && pool->workers().has_others();
    if (!others_can_start || !await(*pool, *this, deadline_after(head_start))) await(*pool, *this);
  }

  [[nodiscard]] const void* identity() const override { return of_pool_.front()->identity(); }
  [[nodiscard]] bool over() const override {
    return std::ranges::any_of(futures_, &future_core::ready);
  }
  [[nodiscard]] bool has_unstarted() override {
    return !over() && std::ranges::any_of(of_pool_, &future_core::has_unstarted);
  }
  bool run_unstarted(worker& self) override {
    return std::ranges::any_of(of_pool_, [&](future_core* one) {
      return one->has_unstarted() && one->run_unstarted(self);
    });
  }
  bool run_destined(worker& self) override {
    return std::ranges::any_of(of_pool_, [&](awaited* one) { return one->run_destined(self); });
  }
  void sleep_until(clock::time_point deadline, bool helping) override {
    std::unique_lock guard(bell_->mutex);
    bell_->changed.wait_until(guard, deadline,
                              [&] { return over() || (helping && has_unstarted()); });
  }
  void cut_off() noexcept override {
    for (future_core* one : of_pool_) one->cut_off();
  }

 private:
  // The futures that lose keep it after the wait.
  struct bell final : future_listener {
    void ended(scheduler& /*pool*/, bool /*cancelled*/) noexcept override { offered(); }
    void offered() noexcept override {
      const std::lock_guard guard(mutex);
      changed.notify_all();
    }

    std::mutex mutex;
    std::condition_variable changed;
  };

  // Returns false if one is ready.
  [[nodiscard]] bool listen_to_all() {
    bell_ = std::make_shared<bell>();
    return std::ranges::all_of(futures_, [this](future_core* one) { return one->listen(bell_); });
  }

  // Null if the future that it asks is ending.
  [[nodiscard]] std::shared_ptr<scheduler> choose_pool(const worker* self) {
    const auto own = std::ranges::find_if(futures_, [self](const future_core* one) {
      return self != nullptr && one->owner_ == &self->owner();
    });
    future_core* const chosen = own != futures_.end() ? *own : futures_.front();
    for (future_core* one : futures_) {
      if (one->owner_ == chosen->owner_) of_pool_.push_back(one);
    }
    return chosen->share_pool();
  }

  std::span<future_core* const> futures_;
  std::vector<future_core*> of_pool_;
  std::shared_ptr<bell> bell_;
};

void wait_for_any(std::span<future_core* const> futures) { first_of_futures(futures).wait(); }

}  // namespace flyball::detail

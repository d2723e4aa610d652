// What is behind a pool: the queue, the worker set, the timers, the background jobs and the tuner,
// and the calls that need more than one of them. docs/architecture.md gives the order in which they
// stop.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <stop_token>
#include <string>
#include <vector>

#include <flyball/detail/pinned.hpp>
#include <flyball/pool.hpp>

#include "destinations/token_bucket.hpp"
#include "scheduler/background_threads.hpp"
#include "scheduler/destination_labels.hpp"
#include "scheduler/dispatcher.hpp"
#include "scheduler/error_box.hpp"
#include "scheduler/pool_entry.hpp"
#include "scheduler/stripes.hpp"
#include "scheduler/system_thread.hpp"
#include "scheduler/task_queue.hpp"
#include "scheduler/test_hooks.hpp"
#include "scheduler/timer_service.hpp"
#include "scheduler/tuner.hpp"
#include "scheduler/worker_set.hpp"

namespace flyball::detail {

// Changes in the child at each fork().
[[nodiscard]] std::uint16_t process_generation();
// Throws std::logic_error unless `generation` is the present one.
void require_generation(std::uint16_t generation);

// What a wait throws when a shutdown has cancelled the work, and not its owner.
class cancelled_by_shutdown : public task_cancelled {};

// Whether the error comes from the end of some pool, and says nothing about the work.
[[nodiscard]] inline bool means_shutdown(const std::exception_ptr& error) {
  return is_a<pool_closed>(error) || is_a<cancelled_by_shutdown>(error);
}

enum class when_full : std::uint8_t {
  wait,
  refuse,
  exceed,
  // The same for a further step of accepted work, which a pool takes even while it drains.
  follow_up,
};

class scheduler : public std::enable_shared_from_this<scheduler> {
 public:
  // Keeps the pool from being idle, and so from ending, while the calling thread handles its work.
  class loose_end : pinned {
   public:
    explicit loose_end(scheduler& owner) : loose_end(owner, std::adopt_lock) {
      owner.workers_.add_loose_end();
    }
    loose_end(scheduler& owner, std::adopt_lock_t /*counted*/)
        : owner_(owner.shared_from_this()), present_(*owner.errors_, true) {}
    ~loose_end() { owner_->workers_.remove_loose_end(); }

   private:
    std::shared_ptr<scheduler> owner_;
    pool_entry present_;
  };

  explicit scheduler(options settings);

  // The pool whose background job is continuing a coroutine on this thread, if one is.
  [[nodiscard]] static const scheduler*& resuming_for();
  // Whether the caller is work that a drain waits for, and so may still post.
  [[nodiscard]] bool is_within() const { return own_worker() != nullptr || resuming_for() == this; }

  [[nodiscard]] const options& settings() const { return settings_; }
  [[nodiscard]] task_queue& queue() { return queue_; }
  [[nodiscard]] worker_set& workers() { return workers_; }
  [[nodiscard]] dispatcher& destinations() { return dispatcher_; }
  [[nodiscard]] destination_labels& labels() { return labels_; }
  [[nodiscard]] token_bucket& rate() { return rate_; }
  // Held for each draw by a start, so that a worker can see first whether there is a task to take.
  // It is taken after the dispatcher's mutex.
  [[nodiscard]] std::unique_lock<std::mutex> lock_rate() {
    return rate_.limits() ? std::unique_lock(rate_mutex_) : std::unique_lock<std::mutex>();
  }
  [[nodiscard]] timer_service& timers() { return timers_; }
  [[nodiscard]] background_threads& background() { return background_; }
  // For the callbacks in `options`, which get their news in order.
  [[nodiscard]] background_queue& notices() { return notices_; }
  [[nodiscard]] tuner& steering() { return tuner_; }
  [[nodiscard]] const std::shared_ptr<error_box>& errors() const { return errors_; }

  // True from the moment at which the pool was cancelled, or had drained. The token follows a
  // cancel a little later, so only this says whether work may have been cut short.
  [[nodiscard]] bool stopped() const { return workers_.count().stopped(); }
  [[nodiscard]] const std::stop_token& stop_token() const { return token_; }
  [[nodiscard]] scope_id scope() const { return scope_; }
  // The token again, for a callback that lasts as long as one group, future or call.
  [[nodiscard]] std::stop_token unshared_stop_token() { return stop_copies_.get_token(); }
  // Stop is requested at any shutdown, also a drain.
  [[nodiscard]] std::stop_token closing_token() const { return closing_.get_token(); }

  // The calling thread's worker, if it is one of this pool's.
  [[nodiscard]] worker* own_worker() const {
    worker* self = worker::current();
    return self != nullptr && &self->owner() == this ? self : nullptr;
  }
  [[nodiscard]] bool in_same_process() const { return generation_ == process_generation(); }
  void require_same_process() const { require_generation(generation_); }

  // Leaves `work` alone if it throws or returns false, which it does only for `refuse` and when
  // `deadline` passes. Once the task is in the queue, it may destroy the pool.
  bool post(task&& work, priority level, when_full policy,
            clock::time_point deadline = clock::time_point::max());
  // For a worker: calls `add` with its lane's forks, under the lock and with room for one more.
  // Returns false if `add` does, or if there is no room; make_room_for_fork() may then make some.
  template <class F>
  [[nodiscard, gnu::always_inline]] bool post_fork(lane& home, const F& add) {
    home.back_lock().lock();
    const worker_counts now = workers_.count();
    if (!home.has_credit() || !home.forks().has_room() || now.stopped() || !add(home.forks()))
        [[unlikely]] {
      home.back_lock().unlock();
      return false;
    }
    home.accept(home.forks().newest().work);
    home.back_lock().unlock();
    if (now.needs_searcher()) [[unlikely]]
      workers_.wake_one();
    return true;
  }
  [[nodiscard]] bool make_room_for_fork(worker& self);
  // Returns false, and makes no task, unless the usual case holds. Then reserve() can tell.
  [[nodiscard]] bool post_at_once(task_recipe work, priority level);
  // Sets a place aside in the lane that it returns, or returns null if none comes free in time.
  [[nodiscard]] lane* reserve(seconds timeout, priority level);
  // The place is free again if this throws.
  void post_reserved(task&& work, lane& target);
  // Set by the one task that may wait for room, in the queue or with the dispatcher.
  [[nodiscard]] std::atomic<bool>& task_awaits_room() { return task_awaits_room_; }
  void count_cancelled(std::uint64_t tasks) { cancelled_ += tasks; }

  // Takes spent tickets out of the queue if they have become most of it.
  void tidy() noexcept {
    if (queue_.is_cluttered()) sweep();
  }
  // Takes the chosen tasks out of the queue and cancels them, on the calling thread.
  void cancel_queued(const task_filter& chosen) noexcept;

  // For the ends of accepted work that fall to the timer thread: `work` runs as a background job,
  // and wait() waits for it. Destructors and coroutines have lines of their own, as they may be
  // slow.
  void conclude_aside(task&& work);
  void destroy_aside(task&& remains);
  void resume_aside(task&& work) { send_loose_end(resumptions_, std::move(work)); }

  [[nodiscard]] bool wait_until(clock::time_point deadline);
  // begin_shutdown() waits for no task.
  void begin_shutdown(shutdown_mode mode);
  // Whether the calling thread can wait for the end, which it may have to wait to find out.
  [[nodiscard]] bool may_await_end();
  void finish_shutdown();
  [[nodiscard]] flyball::stats stats();

  // The thread keeps the scheduler alive, in case it destroys the pool. Throws std::system_error.
  [[nodiscard]] system_thread start_thread(thread_role role, const std::string& name_suffix,
                                           std::function<void()> body);
  void pin_worker(std::size_t number) const;

 private:
  // For a pool that has no thread yet or is closed, and a lane that has no credit.
  bool post_with_care(task&& work, lane& target, when_full policy, clock::time_point deadline);
  template <class Make>
  [[nodiscard]] bool post_in_service(const Make& work, lane& target,
                                     std::unique_lock<spin_lock> end, bool may_exceed);
  [[nodiscard]] lane& lane_of_caller(priority level);
  void wake_after_post(std::unique_lock<spin_lock> end);
  // Each returns true once the lane has been given credit, or false at the deadline or if waiting
  // could hang.
  [[nodiscard]] bool wait_for_credit(lane& target, clock::time_point deadline);
  [[nodiscard]] bool wait_for_credit_in_own_task(lane& target, clock::time_point deadline);
  void grant_overdraft(lane& target);
  void sweep() noexcept;
  void empty_queue();
  void send_loose_end(background_queue& line, task&& work);

  options settings_;
  std::uint16_t generation_;
  std::size_t cores_;
  std::vector<unsigned> processors_;  // to pin to
  thread_maker threads_;
  std::shared_ptr<error_box> errors_;
  std::stop_source closing_;
  std::stop_source stop_;
  std::stop_token token_ = stop_.get_token();
  scope_id scope_{id_supply::take()};
  striped_stop_source stop_copies_;
  std::atomic<bool> task_awaits_room_{false};
  std::atomic<std::uint64_t> jammed_at_{~std::uint64_t{0}};
  std::atomic<std::uint64_t> cancelled_{0};
  std::recursive_mutex shutdown_;  // a destructor that it runs may destroy the pool

  alignas(cache_line) token_bucket rate_;
  std::mutex rate_mutex_;
  timer_service timers_;
  background_threads background_;
  background_queue notices_;
  background_queue conclusions_;
  background_queue disposals_;
  background_queue resumptions_;
  task_queue queue_;
  worker_set workers_;
  tuner tuner_;
  dispatcher dispatcher_;
  destination_labels labels_;
};

}  // namespace flyball::detail

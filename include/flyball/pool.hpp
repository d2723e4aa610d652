// A thread pool that finds its own concurrency.
//
//   flyball::pool pool;
//   pool.for_each(events, [&](const event& e) { database.enrich(e); });
//
// A task is any movable callable that takes nothing or a std::stop_token. Every call here is
// thread-safe and may be made from a task, unless it says otherwise.
//
// Guarantees
// - Each accepted task runs exactly once or is counted as cancelled, and is destroyed exactly once.
//   A call that throws, or a try_post() that returns false, has accepted nothing.
// - Posting a task happens before it runs. It and its destruction happen before wait(), shutdown()
//   or the destructor returns.
// - With `max_threads` 1, the tasks that one thread posts at one priority start in that order.
//   Otherwise the order is only roughly first in, first out.
// - A queued task never waits behind a blocked one while the limit has room.
// - Cancelled work is reported, and frees its place in the queue, without a worker. A cancel
//   reaches the loops, groups and futures that the cancelled task has begun and waits for.
// - No error is swallowed: it reaches a future, a group, `on_error` or wait(), or else is written
//   as a warning when the pool is destroyed.
// - After fork(), the child's copy of a pool throws std::logic_error from every call and its
//   destructor does nothing. New pools work.
#pragma once

#include <chrono>
#include <coroutine>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <ranges>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include <flyball/destination.hpp>
#include <flyball/detail/future_state.hpp>
#include <flyball/detail/group_core.hpp>
#include <flyball/detail/task.hpp>
#include <flyball/errors.hpp>
#include <flyball/future.hpp>
#include <flyball/options.hpp>
#include <flyball/priority.hpp>
#include <flyball/stats.hpp>
#include <flyball/time.hpp>
#include <flyball/timer.hpp>

namespace flyball {

class pool;

namespace detail {

[[nodiscard]] scheduler& scheduler_of(const pool& owner);

class schedule_awaiter {
 public:
  schedule_awaiter(scheduler& owner, priority level) : owner_(&owner), level_(level) {}
  [[nodiscard]] bool await_ready() const noexcept { return cancelled_; }
  void await_suspend(std::coroutine_handle<> caller);
  void await_resume() const {
    if (cancelled_) throw task_cancelled();
  }

 private:
  scheduler* owner_;
  priority level_;
  bool cancelled_ = false;
};

}  // namespace detail

enum class shutdown_mode : std::uint8_t {
  drain,   // run all accepted tasks, and any that they post
  cancel,  // cancel queued tasks and request running ones to stop
};

struct loop_options {
  // After an exception no more items are read or started, and the running ones are asked to stop.
  bool stop_at_first_error = false;
};

class pool {
 public:
  // Starts no thread yet. Throws std::invalid_argument naming a bad option, and std::system_error
  // if the trace file cannot be created.
  pool();
  explicit pool(options settings);
  pool(const pool&) = delete;
  pool(pool&&) = delete;
  pool& operator=(const pool&) = delete;
  pool& operator=(pool&&) = delete;
  // Drains. Safe at exit, and from one of the pool's own tasks: it then waits for all the others,
  // so none of them may be waiting for that one.
  ~pool();

  // Blocks while the queue is full. A task that posts to its own full pool, or to one that is
  // waiting for its own, exceeds the capacity rather than hang, and so does a task that is
  // cancelled. Throws pool_closed after shutdown, and std::system_error if not even one thread can
  // be started.
  template <detail::task_body F>
  void post(F&& body, priority level = priority::normal) {
    enqueue(detail::task(std::forward<F>(body)), level);
  }

  // The same under the limit and the rate of a destination, in place of the pool's own limit. Until
  // those allow it, the task holds no thread. Throws std::invalid_argument for a bad destination.
  template <detail::task_body F>
  void post(const destination& where, F&& body) {
    enqueue(detail::task(std::forward<F>(body)), where);
  }

  // Returns false if the queue is full, and then has not moved from `body`.
  template <detail::task_body F>
  [[nodiscard]] bool try_post(F&& body, priority level = priority::normal) {
    return try_post_for(seconds(0), std::forward<F>(body), level);
  }

  // The same after waiting up to `timeout` for room.
  template <detail::task_body F>
  [[nodiscard]] bool try_post_for(seconds timeout, F&& body, priority level = priority::normal) {
    auto make = [&body] { return detail::task(std::forward<F>(body)); };
    if constexpr (detail::task::is_light<F>()) {
      const auto call = [](void* context) noexcept {
        return (*static_cast<decltype(&make)>(context))();
      };
      if (enqueue_at_once({call, &make}, level)) return true;
    }
    detail::lane* const place = reserve(timeout, level);
    if (place == nullptr) return false;
    detail::task work;
    try {
      work = make();
    } catch (...) {
      unreserve(*place);
      throw;
    }
    enqueue_reserved(std::move(work), *place);
    return true;
  }

  // Like post(), with a future for the result.
  template <detail::task_body F>
  future<detail::future_result<F>> submit(F&& body, priority level = priority::normal) {
    return submit_by(std::forward<F>(body), level);
  }
  template <detail::task_body F>
  future<detail::future_result<F>> submit(const destination& where, F&& body) {
    return submit_by(std::forward<F>(body), where);
  }

  // Calls `body(item)` for each item, concurrently, and returns when all are done. Each item counts
  // as a task, and memory stays bounded on a range of any length. If some throw, the rest
  // still run, unless `how` says otherwise, and the first exception is rethrown here.
  template <std::ranges::input_range Range, class F>
    requires detail::task_body<F, std::ranges::range_reference_t<Range>>
  void for_each(Range&& items, F&& body,  // NOLINT(*-missing-std-forward): both are only lent
                loop_options how = {}) {
    detail::group_core loop(*scheduler_);
    loop.begin_loop(how.stop_at_first_error);
    loop.for_each(items, body);
  }

  // Queues `body` once `delay` has passed, even if the queue is full. Until then it is not accepted
  // work: wait() does not wait for it, and shutdown cancels it.
  template <detail::task_body F>
  timer post_after(seconds delay, F&& body) {
    return start_timer(delay, false, detail::task(std::forward<F>(body)));
  }

  // The same at each multiple of `period` from now. Runs never overlap; missed ones are skipped.
  template <detail::task_body F>
  timer post_every(seconds period, F&& body) {
    return start_timer(period, true, detail::task(std::forward<F>(body)));
  }

  // `co_await pool.schedule()` continues the coroutine as a task. If that task is cancelled, the
  // coroutine continues on the cancelling thread with task_cancelled.
  [[nodiscard]] detail::schedule_awaiter schedule(priority level = priority::normal) {
    return {*scheduler_, level};
  }

  // Blocks until no task is queued or running, then rethrows the first unhandled error since the
  // last such call. Throws std::logic_error from one of the pool's tasks: use a task_group there.
  void wait();
  // The same, but return false if time runs out first.
  [[nodiscard]] bool wait_for(seconds timeout);
  template <class Clock, class Duration>
  [[nodiscard]] bool wait_until(std::chrono::time_point<Clock, Duration> deadline) {
    return wait_for(detail::time_until(deadline));
  }

  // No task starts between these two, not even inside one that waits for it; running ones go on.
  // Shutdown resumes.
  void pause();
  void resume();

  // Moves the bounds. A lower limit takes effect as running tasks end.
  void resize(std::size_t min_threads, std::size_t max_threads);

  // Stops accepting tasks, frees blocked producers with pool_closed, and returns when all threads
  // have ended. May be repeated; `cancel` cuts short a drain on another thread. It only begins
  // all that and returns when called from one of the pool's tasks, from a task that the pool is
  // waiting for, or from a hook or callback on any pool's threads.
  void shutdown(shutdown_mode mode = shutdown_mode::drain);

  [[nodiscard]] flyball::stats stats() const;
  // The busiest, by their running tasks, then their queued ones, then those that have ended.
  [[nodiscard]] std::vector<destination_stats> destinations(std::size_t most = 20) const;
  // In the Prometheus text format.
  [[nodiscard]] std::string metrics() const;

 private:
  friend detail::scheduler& detail::scheduler_of(const pool& owner);

  template <class F, class Way>
  future<detail::future_result<F>> submit_by(F&& body, const Way& way) {
    using result = detail::future_result<F>;
    detail::future_handle<result> state(
        new detail::future_task<std::decay_t<F>>(*scheduler_, std::forward<F>(body)));
    state->post(way);
    return future<result>(std::move(state));
  }

  void enqueue(detail::task&& work, priority level);
  void enqueue(detail::task&& work, const destination& where);
  [[nodiscard]] bool enqueue_at_once(detail::task_recipe work, priority level);
  [[nodiscard]] detail::lane* reserve(seconds timeout, priority level);
  static void unreserve(detail::lane& place) noexcept;
  void enqueue_reserved(detail::task&& work, detail::lane& place);
  timer start_timer(seconds delay, bool repeats, detail::task&& work);

  std::shared_ptr<detail::scheduler> scheduler_;
};

// The metrics of several pools as one Prometheus scrape: `metrics_of({&reads, &writes})`. A pool
// that is given twice appears once, and a later one with the same name as `name#2`. Throws
// std::invalid_argument for a null pointer.
[[nodiscard]] std::string metrics_of(const std::vector<const pool*>& pools);

}  // namespace flyball

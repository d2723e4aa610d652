// One's own tasks on a shared pool, to wait for or cancel together.
//
//   flyball::task_group group(pool);
//   for (auto& shard : shards) group.post([&shard] { shard.compact(); });
//   group.wait();
//
// All calls are thread-safe and may be made from tasks. The pool must outlive the group.
#pragma once

#include <chrono>
#include <utility>

#include <flyball/detail/group_core.hpp>
#include <flyball/pool.hpp>

namespace flyball {

// The destructor waits. An error that wait() has not delivered then goes to the pool.
class task_group {
 public:
  explicit task_group(pool& owner) : core_(detail::scheduler_of(owner)) {}

  // As pool::post().
  template <detail::task_body F>
  void post(F&& body, priority level = priority::normal) {
    core_.post(detail::task(std::forward<F>(body)), level);
  }
  template <detail::task_body F>
  void post(const destination& where, F&& body) {
    core_.post(detail::task(std::forward<F>(body)), where);
  }

  // Blocks until all the group's tasks have ended, then rethrows the first of their errors, or
  // throws task_cancelled if a shutdown, or the cancel of the task that made the group and
  // waits here, cut any short. Inside a task it runs the group's queued
  // tasks itself, and no others. From one of the group's own tasks it throws std::logic_error.
  void wait() { core_.wait(); }
  // The same, but return false if time runs out first, and run no task themselves.
  [[nodiscard]] bool wait_for(seconds timeout) { return core_.wait_for(timeout); }
  template <class Clock, class Duration>
  [[nodiscard]] bool wait_until(std::chrono::time_point<Clock, Duration> deadline) {
    return wait_for(detail::time_until(deadline));
  }

  // Cancels the tasks that have not started, and any posted later, and requests the running ones
  // to stop. Does not wait.
  void cancel() noexcept { core_.cancel(); }

 private:
  detail::group_core core_;
};

}  // namespace flyball

// The handle of a task posted for later. Dropping it does not cancel the task.
//
//   flyball::timer beat = pool.post_every(1s, [] { report(); });
//   beat.cancel();
#pragma once

#include <memory>
#include <utility>

namespace flyball {

namespace detail {
class timed_task;
}

class timer {
 public:
  timer() = default;
  explicit timer(std::weak_ptr<detail::timed_task> task) : task_(std::move(task)) {}

  // No run starts after this returns; one under way is not waited for. Returns whether a run was
  // still to come. Thread-safe, and safe from the task itself or after the pool is gone.
  bool cancel() const;  // NOLINT(modernize-use-nodiscard): most callers do not need to know

 private:
  std::weak_ptr<detail::timed_task> task_;
};

}  // namespace flyball

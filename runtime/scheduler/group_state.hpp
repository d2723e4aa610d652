// A group keeps its tasks itself and queues only tickets for them, so that a task waiting for the
// group, or a cancellation, can take them over. They are kept in chunks with a count each, so that
// workers on different chunks share no cache line.
#pragma once

#include <array>
#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <stop_token>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

class group_state : public std::enable_shared_from_this<group_state> {
 public:
  explicit group_state(scheduler& owner);

  [[nodiscard]] scheduler& owner() const { return *owner_; }
  [[nodiscard]] std::stop_token stop_token() const { return stop_.get_token(); }

  // Before the first post: its tasks only stand for others, so cancelling them is not reported.
  void hide_cancellations() { reports_cancellations_ = false; }

  // With `refuse`, a full queue makes the caller, which must be a worker, run the task itself.
  void post(task&& work, priority level, when_full policy);
  void cancel() noexcept;
  // The calling worker, if it belongs to the pool. Throws if it is running one of these tasks.
  [[nodiscard]] worker* check_waiter() const;
  // Waits for all tasks. A worker runs those that have not started.
  void finish();
  [[nodiscard]] bool wait_until(clock::time_point deadline);
  void note_error(std::exception_ptr error);
  [[nodiscard]] std::exception_ptr take_error();
  // The group is gone; its spent tickets may not be.
  void release();

 private:
  enum class loss : std::uint8_t { refused, cancelled, with_pool };
  struct chunk;
  class chunk_ticket;
  struct place {
    std::shared_ptr<chunk> part;
    std::uint32_t index = 0;
  };

  [[nodiscard]] place store(task&& work);
  [[nodiscard]] std::optional<place> next_unclaimed();
  void run(chunk& part, std::uint32_t index);
  // Returns whether the task had not been claimed.
  bool discard(chunk& part, std::uint32_t index, loss why) noexcept;
  void help(worker& self);
  void finish_one(chunk& part) noexcept;

  scheduler* owner_;
  std::stop_source stop_;
  std::optional<std::stop_callback<std::function<void()>>> pool_stop_;
  std::atomic<bool> cancelled_{false};
  bool reports_cancellations_ = true;

  alignas(cache_line) spin_lock storing_;
  std::deque<std::shared_ptr<chunk>> chunks_;  // from the oldest with an unclaimed task

  alignas(cache_line) std::atomic<std::int64_t> busy_chunks_{0};
  std::atomic<std::uint32_t> waiters_{0};
  std::atomic<std::uint32_t> helpers_{0};
  std::mutex mutex_;
  std::condition_variable changed_;
  std::exception_ptr error_;
};

}  // namespace flyball::detail

// How other threads reach a run's coordinator: workers return jobs, and anyone may ring.
#pragma once

#include <condition_variable>
#include <cstddef>
#include <memory>
#include <mutex>
#include <utility>

#include "scheduler/spin.hpp"
#include "stream/event.hpp"

namespace flyball::detail {

class mailbox : public std::enable_shared_from_this<mailbox> {
 public:
  // The run may end as soon as the job is in, so whoever rings keeps the mailbox alive.
  void deliver(event& job) noexcept {
    std::unique_lock guard(lock_);
    jobs_.push(job);
    if (++count_ != ring_at_) return;
    const std::shared_ptr<mailbox> keep = shared_from_this();
    guard.unlock();
    ring();
  }

  void ring() noexcept {
    {
      const std::lock_guard guard(mutex_);
      rung_ = true;
    }
    bell_.notify_one();
  }

  [[nodiscard]] event_queue take() {
    const std::lock_guard guard(lock_);
    count_ = ring_at_ = 0;
    return std::exchange(jobs_, {});
  }

  [[nodiscard]] bool has_jobs() {
    const std::lock_guard guard(lock_);
    return count_ > 0;
  }

  // Until someone rings, the time comes or that many jobs are in.
  void await(std::size_t jobs, clock::time_point until) {
    {
      const std::lock_guard guard(lock_);
      if (count_ >= jobs) return;
      ring_at_ = jobs;
    }
    std::unique_lock guard(mutex_);
    bell_.wait_until(guard, until, [this] { return rung_; });
    rung_ = false;
  }

 private:
  alignas(cache_line) spin_lock lock_;
  event_queue jobs_;
  std::size_t count_ = 0;
  std::size_t ring_at_ = 0;

  alignas(cache_line) std::mutex mutex_;
  std::condition_variable bell_;
  bool rung_ = false;
};

}  // namespace flyball::detail

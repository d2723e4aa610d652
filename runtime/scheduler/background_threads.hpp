// What must neither wait for a worker nor delay the timer thread: callbacks, probes, pings and the
// destructors of captures. Each background job gets a thread at once, outside the limit and
// `max_threads`, so whoever sends them bounds their number. The threads start on demand and soon
// retire.
#pragma once

#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <list>
#include <mutex>
#include <stop_token>

#include <flyball/detail/task.hpp>

#include "scheduler/timer_service.hpp"

namespace flyball::detail {

enum class background_kind : std::uint8_t {
  brief,    // while the system refuses threads, the timer thread runs it rather than nobody
  waiting,  // it may need the timer in order to end, so it waits for a thread
};

class background_threads final : public alarm {
 public:
  explicit background_threads(scheduler& owner) : owner_(&owner) {}

  // The token of the background job that the calling thread runs, if it does.
  [[nodiscard]] static const std::stop_token*& stop_of_this_thread();
  // Stop is requested when the pool is cancelled, or has drained.
  [[nodiscard]] const std::stop_token& stop_token() const { return token_; }
  void request_stop() { stop_.request_stop(); }

  // An exception goes to the pool's errors. Returns false, and leaves `work` alone, after stop().
  bool send(task&& work, background_kind kind);
  // From now on, stop() does not wait for the calling thread.
  void leave_this_thread_behind();
  // Returns when all background jobs are done and their threads have ended.
  void stop();

  void ring() noexcept override;

 private:
  using lock = std::unique_lock<std::mutex>;
  using place = std::list<system_thread>::iterator;

  // Returns false if a thread is needed and the system refuses it.
  bool find_thread();
  void serve(place mine);
  void run_first(lock& guard);

  scheduler* owner_;
  std::stop_source stop_;
  std::stop_token token_ = stop_.get_token();

  std::mutex mutex_;
  std::condition_variable sent_;
  std::condition_variable left_;
  std::deque<task> line_;  // the brief ones first
  std::size_t brief_ = 0;
  std::list<system_thread> threads_;
  std::list<system_thread> departed_;
  std::size_t free_ = 0;  // threads that are starting or have no background job
  bool stopping_ = false;
  bool stopped_ = false;
};

// Brief background jobs of one sort, `width` at a time and begun in order.
class background_queue {
 public:
  background_queue(scheduler& owner, std::size_t width) : owner_(&owner), width_(width) {}

  // Once the background jobs have stopped, the caller runs it.
  void send(task&& work);
  [[nodiscard]] std::size_t waiting() const;

 private:
  void work_off();

  scheduler* owner_;
  std::size_t width_;
  mutable std::mutex mutex_;
  std::deque<task> line_;
  std::size_t under_way_ = 0;
};

}  // namespace flyball::detail

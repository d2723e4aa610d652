// A shared group keeps its tasks itself and queues only tickets for them, so that a task waiting
// for the group, or a cancellation, can take them over. They are kept in chunks with a count each,
// so that workers on different chunks share no cache line.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <stop_token>
#include <utility>

#include "scheduler/read_ahead.hpp"
#include "scheduler/scheduler.hpp"

namespace flyball::detail {

class group_state final : public awaited, public std::enable_shared_from_this<group_state> {
 public:
  group_state(scheduler& owner, const group_core& core, std::stop_source stop);

  [[nodiscard]] scheduler& owner() const { return *owner_; }
  [[nodiscard]] bool is_cancelled() const {
    return cancelled_.load(std::memory_order_relaxed) != loss::none;
  }

  // Before the first post: its tasks only stand for others, so cancelling them is not reported.
  void hide_cancellations() { reports_cancellations_ = false; }
  // Also before the first post: an error cancels it.
  void stop_at_first_error() { stops_at_error_ = true; }
  [[nodiscard]] bool has_stopped_at_error() const { return stopped_at_error_.load(); }
  // For the thread that walks a loop's range.
  [[nodiscard]] read_ahead& reading() {
    if (!reading_) reading_ = std::make_unique<read_ahead>(*this);
    return *reading_;
  }
  // From now on it is cancelled with the calling task. Otherwise that holds only while the task
  // which made it waits for it, as a group may outlive that task.
  void follow_caller();

  // With `refuse`, a full queue makes the caller, which must be a worker, run the task itself.
  void post(task&& work, priority level, when_full policy);
  // The dispatcher keeps such a task.
  void post(task&& work, const destination& where);
  // For a group that was local, before anyone else can see it: replaces each task by its ticket,
  // and is not over until end_busy() has been called for each that is `running`. If it throws, it
  // has changed no task.
  void adopt(std::span<task* const> tasks, std::uint32_t running);
  void end_busy() noexcept;
  // The first only refuses later posts. It runs no users' code, and the second must follow.
  void mark_cancelled(group_loss why) noexcept;
  void cancel_as(group_loss why) noexcept;
  // Waits for all tasks. Without a deadline, a worker runs those that have not started.
  // Throws if the calling thread is running one of them.
  bool finish(clock::time_point deadline = clock::time_point::max());

  // Calls `body` as one of its tasks, in the worker's present frame.
  template <class F>
  void call(worker& self, F&& body) noexcept {
    self.frame().part_of = core_;
    self.frame().stop = &token_;
    self.frame().scope = scope_;
    try {
      std::forward<F>(body)();
      if (const shutdown_effect effect = self.effect_of_shutdown(false);
          effect != shutdown_effect::none)
        note({.effect = effect});
    } catch (...) {
      note(group_news::of_exception(self));
    }
  }
  // Work that was cut short is no news if the group's owner has cancelled it.
  void note(group_news news) noexcept;
  [[nodiscard]] group_news take_news();
  // The group is gone; its spent tickets may not be.
  void release();

  [[nodiscard]] const void* identity() const override { return core_; }
  [[nodiscard]] bool over() const override { return busy_chunks_.load() <= 0; }
  [[nodiscard]] bool has_unstarted() override { return next_unclaimed().has_value(); }
  bool run_unstarted(worker& self) override;
  void sleep_until(clock::time_point deadline, bool helping) override;
  void cut_off() noexcept override { discard_all(loss::cut_off); }

 private:
  using loss = group_loss;
  using stop_link = std::optional<std::stop_callback<std::function<void()>>>;
  struct chunk;
  class chunk_ticket;
  class destined_task;
  struct place {
    std::shared_ptr<chunk> part;
    std::uint32_t index = 0;
  };

  [[nodiscard]] place store(task&& work);
  [[nodiscard]] std::optional<place> next_unclaimed();
  // Returns whether the ticket has been queued or used.
  [[nodiscard]] bool queue_or_run(task& entry, priority level, when_full policy);
  // These two are for whoever has claimed the task.
  void run(worker& self, chunk& part, std::uint32_t index);
  void discard(chunk& part, std::uint32_t index, loss why) noexcept;
  // For a task whose ticket will never be queued. Returns whether nobody else had claimed it.
  bool withdraw(chunk& part, std::uint32_t index, loss why) noexcept;
  void discard_all(loss why) noexcept;
  void report(loss why) noexcept;
  void link_to(worker& caller, stop_link& link);
  void finish_one(chunk& part) noexcept;

  scheduler* owner_;
  const void* core_;
  scope_id scope_;
  scope_id made_under_;
  std::stop_source stop_;
  std::stop_token token_ = stop_.get_token();
  stop_link caller_stop_;
  std::atomic<loss> cancelled_{loss::none};
  bool reports_cancellations_ = true;
  bool stops_at_error_ = false;
  std::atomic<bool> stopped_at_error_{false};
  std::unique_ptr<read_ahead> reading_;

  alignas(cache_line) spin_lock storing_;
  std::deque<std::shared_ptr<chunk>> chunks_;  // from the oldest with an unclaimed task

  alignas(cache_line) std::atomic<std::int64_t> busy_chunks_{0};
  std::atomic<std::uint32_t> waiters_{0};
  std::atomic<std::uint32_t> helpers_{0};
  std::mutex mutex_;
  std::condition_variable changed_;
  group_news news_;
};

}  // namespace flyball::detail

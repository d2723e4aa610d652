// A pool's tasks that have a destination. They wait here, on no thread, until the table lets them
// start. A runner then takes them one after another: that is a worker which has got a ticket from
// the queue, and has left the pool's own limit as in a blocking_scope. One ticket at a time is
// queued, while any task may start. So `max_threads` bounds them, and each is counted against its
// limit and the rates at the moment at which it really starts.
//
// The mutex is taken before the worker set's, and users' code never runs under it.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include <boost/intrusive/list.hpp>

#include <flyball/detail/task.hpp>
#include <flyball/stats.hpp>

#include "destinations/destination_table.hpp"
#include "scheduler/timer_service.hpp"
#include "scheduler/wait_detector.hpp"

namespace flyball::detail {

class scheduler;
class worker;
struct task_frame;

// A task with a destination, on its worker's stack.
struct destined_run {
  destination_slot* slot = nullptr;  // null once it has let go of one that it detached
  const task_frame* frame = nullptr;
  int waits = 0;  // blocking scopes and turns that are open inside it
  clock::time_point stepped_aside{};
  bool includes_nested = false;  // what it runs in place are its own attempts
  bool detached = false;         // it has taken the slot along, and will call finish()
};

// A pool's destinations at one moment.
struct destination_survey {
  std::vector<destination_stats> busiest;
  std::vector<std::optional<destination_stats>> named;  // nothing for one that is forgotten
  destination_stats all;  // the sums of the tasks, with those of forgotten destinations
  std::size_t most_running = 0;
};

class dispatcher final : public alarm {
 public:
  // Whether a task may exceed the capacity, and go first in its destination's line.
  enum class entry : std::uint8_t { waits_for_room, exceeds, urgent };

  // Throws std::invalid_argument naming a bad option.
  dispatcher(scheduler& owner, std::size_t cores);

  [[nodiscard]] bool in_use() const { return in_use_.load(std::memory_order_relaxed); }

  // `whole` is the future, group or stage that the task is a part of, if any. Throws as
  // pool::post() does, and then has left `work` alone.
  void post(task&& work, const destination& where, const void* whole, entry how);
  // Cancel tasks that have not started, on the calling thread.
  void cancel(const void* whole) noexcept;
  void cancel_all() noexcept;
  // For a task that waits for `whole` in a blocking_scope, when no other thread is left: runs one
  // of its parts that may start. Returns whether there was one.
  bool run_part_of(const void* whole, worker& self);

  // For a task that has started.
  void hold(const destination_slot& slot, seconds retry_after) noexcept;
  void reweigh(destination_slot& slot, double weight) noexcept;
  void step_aside(destined_run& run) noexcept;
  void step_back(destined_run& run) noexcept;
  // It will outlast its run, and keeps its slot in `kept`.
  void detach(destined_run& run, destination_slot& kept) noexcept;
  // For a detached one, from any thread. No result means that it was cancelled.
  void finish(const destination_slot& slot, std::optional<outcome> result) noexcept;

  // As on destination_table.
  [[nodiscard]] overshoot_log::blame blame(std::string_view key, clock::time_point failed_at) const;
  [[nodiscard]] bool spend_retry(std::string_view key);
  [[nodiscard]] std::size_t running() const;
  [[nodiscard]] std::vector<destination_stats> busiest(std::size_t most) const;
  [[nodiscard]] destination_survey survey(std::size_t most,
                                          const std::vector<std::string>& named) const;
  [[nodiscard]] observation take_totals();
  // Of a pool that is traced: up to a thousand since the last call.
  [[nodiscard]] std::vector<decision> take_decisions();

  // Whether every thread waits for other tasks, so that nothing can make room.
  [[nodiscard]] bool is_jammed() const;

  void set_bounds(std::size_t min_threads, std::size_t max_threads);
  // After some of the pool's rate has been given back.
  void reconsider() noexcept;
  void turn_away_producers();
  void fill(stats& figures) const;
  void ring() noexcept override;

 private:
  using lock = std::unique_lock<std::mutex>;
  struct job : destination_waiter {
    task work;
    const void* whole = nullptr;
    boost::intrusive::list_member_hook<> in_whole;
  };
  // It owns them.
  using job_list = boost::intrusive::list<
      job,
      boost::intrusive::member_hook<job, boost::intrusive::list_member_hook<>, &job::in_whole>>;
  class runner;

  void prepare();
  void await_room(lock& guard);
  void await_room_in_own_task(lock& guard);
  [[nodiscard]] bool is_full() const;
  void enter(std::unique_ptr<job>& one, const destination& where, const void* urged_by);
  [[nodiscard]] std::unique_ptr<job> take_out(job& one);
  void cancel_jobs(lock guard, job_list& jobs) noexcept;
  void serve(worker& self);
  // Returns false if it may not start. The lock is released meanwhile.
  bool run(job& one, worker& self, wait_detector& waits, lock& guard);
  void end(const destination_slot& slot, std::optional<outcome> result, bool computed);
  [[nodiscard]] double throughput(clock::time_point now) const;
  // After any change: queues a ticket or sets the alarm.
  void arrange(lock guard) noexcept;
  void hold_pool(bool holds) noexcept;
  void set_alarm(clock::time_point when) noexcept;
  void announce(const decision& made);

  scheduler* owner_;
  std::atomic<bool> in_use_{false};

  mutable std::mutex mutex_;
  destination_table table_;
  std::unordered_map<const void*, job_list> jobs_;
  bool has_ticket_ = false;
  bool holds_pool_ = false;  // by a loose end, while tasks wait or are detached
  clock::time_point alarm_at_ = clock::time_point::max();
  std::size_t on_threads_ = 0;
  std::size_t detached_ = 0;
  std::uint64_t succeeded_ = 0;  // of the detached
  std::uint64_t failed_ = 0;
  std::uint64_t all_succeeded_ = 0;
  std::uint64_t all_failed_ = 0;
  double throughput_ = 0;  // as of the last success
  clock::time_point succeeded_at_;
  std::vector<decision> decisions_;

  std::condition_variable room_;
  std::size_t producers_ = 0;  // that wait for it
  std::uint64_t departed_ = 0;
  std::uint64_t jammed_at_ = ~std::uint64_t{0};
};

}  // namespace flyball::detail

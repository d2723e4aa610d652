// A pool's threads: who is awake, who sleeps, who starts and who retires.
//
// An active worker holds one of `limit` slots and either runs tasks or searches for one. The rule
// is that while a task is queued and a slot is free, someone is searching:
//
//   producer   lock the lane; read the counts; append; unlock; wake a worker if none was searching
//   searcher   change the counts (found work, or going to sleep); then look at every lane again,
//              where a locked lane counts as work
//
// Locking, reading and changing the worker counts, and seeing a lock are all sequentially
// consistent, so one side always sees the other, on any processor. A woken worker counts as
// searching at once, so only one is being woken at a time, and it wakes the next. A new one that
// has a start hook to run stops searching first; it is the one exception to the rule, for one
// queued task.
//
// What takes long is done outside the mutex: looking at the lanes, starting a thread, and going
// through the workers' books.
// parking.pml, starting.pml, hiring.pml and turns.pml in tests/scheduler are models.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <exception>
#include <functional>
#include <limits>
#include <list>
#include <mutex>
#include <optional>
#include <vector>

#include <flyball/idle_timeout.hpp>
#include <flyball/options.hpp>
#include <flyball/pool.hpp>
#include <flyball/stats.hpp>

#include "scheduler/room.hpp"
#include "scheduler/timer_service.hpp"
#include "scheduler/worker.hpp"
#include "scheduler/worker_counts.hpp"

namespace flyball::detail {

// What the tuner learns from one look at the worker set.
struct worker_set_survey {
  observation seen;
  std::size_t min_threads = 1;
  std::size_t max_threads = 1;
  bool has_backlog = false;
  // As in worker_report.
  std::uint64_t unproven_failures = 0;
  std::uint64_t repeated_failures = 0;
  std::uint64_t succeeding_threads = 0;
  headcount present{};
};

struct steering_orders {
  std::size_t limit = 1;
  bool hold = false;  // besides any retry-after
  bool would_rest = false;
  // Sleeping threads beyond this many end at once, instead of after the idle timeout.
  std::size_t threads_to_keep = std::numeric_limits<std::size_t>::max();
};

// Its alarm ends a retry-after or a wait for the rate, tries a refused thread again, and joins
// those that have left.
class worker_set final : public alarm, public worker_board {
 public:
  static constexpr std::size_t most_threads = 100'000;
  // Reading processor time takes a system call per thread, and beyond this it says nothing new.
  static constexpr std::size_t metered_threads_per_core = 4;

  worker_set(scheduler& owner, const options& settings, std::size_t cores);

  // Whether another active worker can be running just now, while this one spins.
  [[nodiscard]] bool has_spare_core() const { return cores_ > 1 && count().active() <= cores_; }
  [[nodiscard]] bool may_spin() const {
    return cores_ > 1 && idle_waiters_.load(std::memory_order_relaxed) == 0;
  }

  // Whether a worker has been woken and has yet to run.
  [[nodiscard]] bool is_waking() const { return waking_.load(std::memory_order_relaxed); }

  // For producers. staff() throws std::system_error if the first thread cannot start.
  void staff();
  void wake_one();
  void signal_work() {
    if (count().needs_searcher()) wake_one();
  }

  // For workers. begin_search() refuses if enough are searching already. sleep() returns when the
  // worker was woken, as a searcher, or nothing if the thread is to end.
  [[nodiscard]] bool begin_search();
  void found_work();
  [[nodiscard]] std::optional<clock::time_point> sleep(worker& self, bool searching);
  // For a worker that only fails: hands its slot to a sleeper that has succeeded, which may hold
  // the connection that this one lacks. Returns whether it has, and the thread is to end.
  [[nodiscard]] bool give_way(worker& self);
  // Before its start hook: it gives up its slot, until it calls sleep().
  void step_aside(worker& self);
  // The first and the last thing that its thread does.
  void arrive(worker& self);
  void depart(worker& self);
  // No task starts before then.
  void hold_until(clock::time_point until);
  // After the pool's stated rate has changed hands: no task starts until it allows one.
  void follow_rate();
  // Takes a running task off the limit, and puts it back.
  void excuse(worker& self);
  void readmit(worker& self);
  // Whether the queue can move without the calling worker.
  [[nodiscard]] bool has_others() const;

  // For those who wait (worker_set_turns.cpp). await_turn() puts the worker on the limit once there
  // is room. It leaves it off and returns false if the pool stops or `still_wanted`, which is
  // called under the mutex, says no. `task_time` is how long its tasks have been taking.
  [[nodiscard]] bool await_turn(worker& self, const std::function<bool()>& still_wanted,
                                clock::duration task_time);
  // These three are false during a pause or a hold: a queued task must wait for a running one, no
  // thread is left for it, and nothing runs or can start while so many wait for other pools.
  [[nodiscard]] bool is_full() const;
  [[nodiscard]] bool lacks_threads() const;
  [[nodiscard]] bool stands_still(std::size_t sleepers_in_slots) const;
  // Whether fewer tasks are blocked than may run.
  [[nodiscard]] bool has_few_blocked() const;
  // Gives the slot of `sleeper`, if any, to a stand-in, or else to a guest, which it returns.
  [[nodiscard]] worker* lend_slot(worker* sleeper, bool may_visit);
  void see_off(worker& guest);

  // For the tuner (worker_set_survey.cpp). steer() returns whether it should keep looking.
  [[nodiscard]] worker_set_survey survey(seconds stuck_after, std::size_t cores, seconds child_cpu);
  [[nodiscard]] bool steer(const steering_orders& next);
  // No task starts until the next steer(), or until this is called with false.
  void await_tuner(bool waiting);
  void start_at(std::size_t limit);

  // For the pool.
  [[nodiscard]] std::size_t max_threads() const;
  void set_paused(bool paused);
  void pause_unless_closed();
  void set_bounds(std::size_t min_threads, std::size_t max_threads);
  [[nodiscard]] bool await_idle(clock::time_point deadline);
  // Work outside the workers that keeps the pool from being idle.
  void add_loose_end();
  void remove_loose_end();
  void close(shutdown_mode mode);
  // Whether nothing starts for now, but will again by itself.
  [[nodiscard]] bool is_held() const;
  [[nodiscard]] bool is_paused() const;
  [[nodiscard]] bool was_cancelled() const;
  // Waits until idle, stops the pool and ends all workers, except the calling one.
  void dismiss();
  void join_departed();
  void ring() noexcept override;
  void fill(stats& figures) const;
  void add_histograms(histogram& waits, histogram& runs);

 private:
  using lock = std::unique_lock<std::mutex>;
  using phase = worker::post::phase;

  // All under the mutex. Those that take the lock release it.
  void adjust(std::uint64_t add, std::uint64_t remove);
  void publish_slots();
  void wake(lock guard);
  void republish_and_wake(lock guard);
  [[nodiscard]] worker& vacant_worker(bool guest);
  // A thread counts, as a searcher, from before it is started. Only launch() needs no mutex.
  [[nodiscard]] worker& enlist();
  void launch(worker& hired);
  void confirm(worker& hired);
  void discharge(worker& hired);
  // Keeps the lock only if it has started none, and then returns false.
  [[nodiscard]] bool add_thread(lock& guard);
  void warn_of_cap(lock& guard, const std::exception& error);
  void unlock_and_alert_tuner(lock& guard);
  [[nodiscard]] bool finds_work_after_all(worker& self, lock& guard);
  void reap();
  void leave_caller_behind();
  void give_turns();
  void give_turn(worker& next);
  void end_start(worker& one);
  void tell_idle_waiters();
  [[nodiscard]] bool suspended() const;
  [[nodiscard]] bool needs_tuner();
  void take_off_limit(worker& one);
  void put_on_limit(worker& one);
  [[nodiscard]] bool idle() const;
  [[nodiscard]] bool has_spares() const;
  [[nodiscard]] bool has_too_many() const;

  // Without the mutex.
  template <class F>
  void for_each_worker(const F& visit) const {
    for (worker* one = newest_worker_; one != nullptr; one = one->duty().older) visit(*one);
  }
  [[nodiscard]] std::uint64_t ended_besides(const worker& self) const;
  [[nodiscard]] seconds cpu_since_last_survey(bool worthwhile);
  void excuse_the_stuck(seconds stuck_after, std::size_t threads, std::size_t most);

  std::atomic<worker*> newest_worker_{nullptr};
  std::atomic<std::uint32_t> idle_waiters_{0};
  std::atomic<bool> waking_{false};
  std::size_t cores_;

  alignas(cache_line) mutable std::mutex mutex_;
  scheduler* owner_;
  std::condition_variable quiet_;
  std::deque<worker> workers_;
  std::vector<worker*> sleepers_;  // the last wakes first, so that spare ones retire
  std::deque<worker*> line_;       // for turns
  std::list<system_thread> departed_;

  std::size_t min_threads_ = 1;
  std::size_t max_threads_ = 1;
  std::size_t limit_ = 1;
  std::size_t threads_to_keep_ = most_threads;
  std::size_t threads_ = 0;
  std::size_t on_trial_ = 0;
  std::size_t leaving_ = 0;
  std::size_t excused_ = 0;
  std::size_t starting_ = 0;  // of the excused, those in their start hooks
  std::size_t guests_ = 0;
  std::size_t loose_ends_ = 0;
  std::size_t numbers_given_ = 0;
  // Once a task is destroying the pool: its thread, and its place among the excused.
  std::size_t abandoned_ = 0;
  std::size_t unawaited_ = 0;
  std::uint64_t threads_started_ = 0;
  bool paused_ = false;
  bool held_ = false;
  bool awaits_tuner_ = false;
  bool cancelled_ = false;
  bool dismissed_ = false;
  bool watched_ = false;  // by the tuner

  std::optional<clock::time_point> asked_until_;  // by a retry-after
  std::optional<clock::time_point> paced_until_;  // by a stated rate

  // Start hooks that last beyond this no longer keep other threads from starting.
  std::optional<clock::time_point> starts_due_;
  clock::duration start_time_ = std::chrono::milliseconds(250);
  std::size_t overdue_ = 0;

  // After the system refused a thread: make do until then.
  std::optional<clock::time_point> capped_until_;
  bool warned_of_cap_ = false;

  idle_timeout retirement_;
  std::optional<clock::time_point> retiree_idle_since_;

  // The number of active workers, integrated over time.
  seconds active_time_{0};
  clock::time_point counted_until_ = clock::now();

  // For the tuner alone.
  std::optional<seconds> process_cpu_;
  clock::time_point surveyed_at_ = clock::now();
};

}  // namespace flyball::detail

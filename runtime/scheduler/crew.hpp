// A pool's threads: who is awake, who sleeps, who starts and who retires.
//
// An active worker holds one of `limit` slots and either runs tasks or searches for one. The rule
// is that while a task is queued and a slot is free, someone is searching:
//
//   producer   lock the lane; read the census; append; unlock; wake a worker if none was searching
//   searcher   change the census (found work, or going to sleep); then look at every lane again,
//              where a locked lane counts as work
//
// Locking, reading and changing the census, and seeing a lock are all sequentially consistent, so
// one side always sees the other, on any processor. A woken worker counts as searching at once, so
// only one is being woken at a time, and it wakes the next. tests/scheduler/parking.pml is a model.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <limits>
#include <mutex>
#include <optional>
#include <thread>
#include <vector>

#include <flyball/idle_timeout.hpp>
#include <flyball/options.hpp>
#include <flyball/stats.hpp>

#include "scheduler/room.hpp"
#include "scheduler/worker.hpp"

namespace flyball::detail {

// Everything that the busy path needs to know, in one word.
class census {
 public:
  static constexpr std::uint64_t one_active = 1;
  static constexpr std::uint64_t one_searching = std::uint64_t{1} << 20U;
  static constexpr std::uint64_t one_slot = std::uint64_t{1} << 40U;
  static constexpr std::uint64_t staffed_flag = std::uint64_t{1} << 60U;
  static constexpr std::uint64_t closed_flag = std::uint64_t{1} << 61U;

  explicit census(std::uint64_t word) : word_(word) {}

  [[nodiscard]] std::size_t active() const { return field(one_active); }
  [[nodiscard]] std::size_t searching() const { return field(one_searching); }
  [[nodiscard]] std::size_t slots() const { return field(one_slot); }
  // Whether a thread has been started. From then on there always is one.
  [[nodiscard]] bool staffed() const { return (word_ & staffed_flag) != 0; }
  [[nodiscard]] bool closed() const { return (word_ & closed_flag) != 0; }
  [[nodiscard]] bool needs_searcher() const { return searching() == 0 && active() < slots(); }

 private:
  [[nodiscard]] std::size_t field(std::uint64_t one) const { return word_ / one % one_searching; }

  std::uint64_t word_;
};

// What the tuner learns from one look at the crew.
struct crew_survey {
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
  bool hold = false;
  bool would_rest = false;
  // Sleeping threads beyond this many end at once, instead of after the idle timeout.
  std::size_t threads_to_keep = std::numeric_limits<std::size_t>::max();
};

class crew {
 public:
  static constexpr std::size_t most_threads = 100'000;
  // Reading processor time takes a system call per thread, and beyond this it says nothing new.
  static constexpr std::size_t metered_threads_per_core = 4;

  crew(scheduler& owner, const options& settings, std::size_t cores);

  [[nodiscard]] census count() const { return census(census_.load()); }
  [[nodiscard]] bool over_limit() const {
    const census now(census_.load(std::memory_order_relaxed));
    return now.active() > now.slots();
  }
  // Changes whenever the tuner has looked, so that workers bring their books up to date.
  [[nodiscard]] std::uint32_t tick() const { return tick_.load(std::memory_order_relaxed); }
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
  void depart(worker& self);
  // Takes a running task off the limit, and puts it back.
  void excuse(worker& self);
  void readmit(worker& self);
  // Whether the queue can move without the calling worker.
  [[nodiscard]] bool has_others() const;

  // For the tuner (crew_survey.cpp). steer() returns whether it should keep looking.
  [[nodiscard]] crew_survey survey(seconds stuck_after, std::size_t cores, seconds child_cpu);
  [[nodiscard]] bool steer(const steering_orders& next);
  // No task starts until the next steer(), or until this is called with false.
  void await_tuner(bool waiting);
  void start_at(std::size_t limit);

  // For the pool.
  void set_paused(bool paused);
  void pause_unless_closed();
  void set_bounds(std::size_t min_threads, std::size_t max_threads);
  [[nodiscard]] bool await_idle(clock::time_point deadline);
  void close();
  // Waits until idle and ends all threads, except the calling one.
  void dismiss();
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
  void start_thread();
  [[nodiscard]] bool needs_tuner();
  void take_off_limit(worker& one);
  void put_on_limit(worker& one);
  [[nodiscard]] bool idle() const;
  [[nodiscard]] bool has_spares() const;
  [[nodiscard]] bool has_too_many() const;
  [[nodiscard]] seconds cpu_since_last_survey(std::size_t cores);
  void excuse_the_stuck(seconds stuck_after, std::size_t most);

  alignas(cache_line) std::atomic<std::uint64_t> census_{0};
  std::atomic<std::uint32_t> tick_{0};
  std::atomic<std::uint32_t> idle_waiters_{0};
  std::atomic<bool> waking_{false};
  std::size_t cores_;

  alignas(cache_line) mutable std::mutex mutex_;
  scheduler* owner_;
  std::condition_variable quiet_;
  std::deque<worker> workers_;
  std::vector<worker*> sleepers_;  // the last wakes first, so that spare ones retire
  std::thread last_departed_;      // joined by the next to depart

  std::size_t min_threads_ = 1;
  std::size_t max_threads_ = 1;
  std::size_t limit_ = 1;
  std::size_t threads_to_keep_ = most_threads;
  std::size_t threads_ = 0;
  std::size_t leaving_ = 0;
  std::size_t excused_ = 0;
  std::size_t abandoned_ = 0;  // 1 once a task is destroying the pool
  std::uint64_t threads_started_ = 0;
  bool paused_ = false;
  bool held_ = false;
  bool awaits_tuner_ = false;
  bool dismissed_ = false;
  bool watched_ = false;  // by the tuner

  // After the system refused a thread: make do until then.
  std::optional<clock::time_point> capped_until_;
  bool warned_of_cap_ = false;

  idle_timeout retirement_;
  std::optional<clock::time_point> retiree_idle_since_;

  // The number of active workers, integrated over time.
  seconds active_time_{0};
  clock::time_point counted_until_ = clock::now();
  std::optional<seconds> process_cpu_;
  clock::time_point surveyed_at_ = clock::now();
};

}  // namespace flyball::detail

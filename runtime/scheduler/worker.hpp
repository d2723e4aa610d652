// One thread's loop, and its books. A worker outlives its thread and is reused by a later one.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <ctime>
#include <functional>
#include <optional>
#include <stop_token>
#include <utility>

#include <flyball/detail/awaited.hpp>
#include <flyball/detail/pinned.hpp>
#include <flyball/observation.hpp>

#include "scheduler/block_cache.hpp"
#include "scheduler/histogram.hpp"
#include "scheduler/id_supply.hpp"
#include "scheduler/system_thread.hpp"
#include "scheduler/task_queue.hpp"
#include "scheduler/worker_counts.hpp"

namespace flyball::detail {

class group_core;
class scheduler;
struct destined_run;

// What the running task has said about itself.
struct task_frame {
  outcome result = outcome::success;
  bool booked = false;
  bool cancelled = false;                       // and booked as that
  bool heeds_stop = false;                      // it has asked for its token
  shutdown_effect met = shutdown_effect::none;  // in work that it has waited for
  bool away_from_maker = false;                 // of `local_group`: it was stolen
  double weight = 1;
  task_id id = task_id::none;  // until it makes a group or a future
  // What others may be waiting for: its future as an `awaited`, its group_core or its stream's
  // runner.
  const void* part_of = nullptr;
  // What it is cancelled with, if not only its pool: a token, or else a group that may have none
  // yet.
  const std::stop_token* stop = nullptr;
  group_core* local_group = nullptr;
  scope_id scope = scope_id::none;  // of that, if it is known to be wider than this task
  task_frame* outer = nullptr;      // the task that runs this one while waiting for it
};

// What a worker has done since the tuner last collected it.
struct worker_report {
  observation ended;  // only the fields about ended tasks, and retry_after
  seconds searching{0};
  // The failures of a thread that only fails, and those of them that followed another.
  std::uint64_t unproven_failures = 0;
  std::uint64_t repeated_failures = 0;
  bool succeeds = false;  // as of its latest task, however long ago
};

class alignas(cache_line) worker : pinned {
 public:
  worker(scheduler& owner, std::size_t number);

  // Null outside workers.
  [[nodiscard]] static worker*& current() {
    static constinit thread_local worker* running = nullptr;
    return running;
  }

  // The thread's whole life.
  void run();

  // On the worker's own thread.
  [[nodiscard]] scheduler& owner() const { return *owner_; }
  [[nodiscard]] task_queue::reader& reader() { return reader_; }
  [[nodiscard]] task_frame& frame() { return *frame_; }
  [[nodiscard]] block_cache& blocks() { return blocks_; }
  // The running task's.
  [[nodiscard]] task_id identify() {
    if (frame_->id == task_id::none) frame_->id = task_id{ids_.next()};
    return frame_->id;
  }
  [[nodiscard]] scope_id scope() {
    if (frame_->scope != scope_id::none) return frame_->scope;
    return frame_->stop != nullptr ? frame_->scope = new_scope() : pool_scope_;
  }
  [[nodiscard]] scope_id new_scope() { return scope_id{ids_.next()}; }
  [[nodiscard]] bool is_running(task_id maker) const {
    return frame_->id == maker && maker != task_id::none;
  }
  // Counts the running task now, before anyone is told that it has ended.
  void book() {
    if (std::exchange(frame_->booked, true)) return;
    if (frame_->result != outcome::success) [[unlikely]] {
      book_failure();
      return;
    }
    bump(succeeded_);
    ++untimed_successes_;
    untimed_work_ += frame_->weight;
  }
  // For one that has been counted as cancelled.
  void book_as_cancelled() { frame_->booked = frame_->cancelled = true; }
  // Between tasks: times them when due.
  void keep_books();
  // How many tasks it claims at once: 1 unless they have been tiny.
  [[nodiscard]] std::size_t batch() const { return batch_; }
  // It has woken a thread, which may be waiting for this very core.
  void note_handoff() { handed_off_ = true; }
  // The running task's token. A local group allocates it, which the next two avoid.
  [[nodiscard]] const std::stop_token& stop_token();
  [[nodiscard]] bool is_asked_to_stop() const;
  // Whether the running task can be cancelled while `pool` goes on.
  [[nodiscard]] bool can_stop_without(const scheduler& pool) const {
    return frame_->stop != nullptr || frame_->local_group != nullptr || owner_ != &pool;
  }
  // In a handler for what the running task has thrown. Returns false if that only says that the
  // task was cut short by its own cancel, and then counts it as cancelled rather than failed.
  [[nodiscard]] bool fail_by_exception() noexcept;
  // For a task that has just ended, with an exception if `threw`.
  [[nodiscard]] shutdown_effect effect_of_shutdown(bool threw) const {
    if (frame_->heeds_stop && pool_counts().stopped()) return shutdown_effect::cut_short;
    return threw || frame_->met == shutdown_effect::cut_short ? frame_->met : shutdown_effect::none;
  }
  // Tells the calling thread's task, if there is one.
  static void pass_up(shutdown_effect effect);
  // Whether the running task, or one that runs it, is part of `whole`.
  [[nodiscard]] bool is_within(const awaited& whole) const;
  // The running task is a ticket that has turned out to be spent.
  void skip_ticket();

  // Whether the running task may start another inside itself now. If not, see `turn`.
  [[nodiscard]] bool has_turn() const {
    const worker_counts now = pool_counts();
    return !is_excused() && !now.over_limit() && (!now.has_line() || turn_is_young());
  }
  // Spins until `is_over` says so, for as long as a sleep would cost, unless that is in the way.
  void linger(const std::function<bool()>& is_over) const;
  void run_nested(task& work) {
    in_nested_frame([&] { execute(work); });
  }
  // The same for a body that catches its own exceptions and books itself.
  template <class F>
  void in_nested_frame(const F& body) noexcept {
    if (rated_) [[unlikely]]
      draw_from_rate();
    task_frame inner{.outer = frame_};
    frame_ = &inner;
    body();
    frame_ = inner.outer;
    time_if_due();
  }
  // After it has run work whose ticket is still queued, and is `uncounted` as spent or not.
  void drop_spent(bool uncounted);
  void ask_to_hold(seconds retry_after);
  void set_weight(double weight);
  // The next task that it runs in place is only the running one's first attempt.
  void waive_next_draw() { draw_waived_ = rated_; }
  // A task leaves its destination's slot to others while it waits for tasks, or runs them itself.
  void leave_destination();
  void rejoin_destination();

  // In a blocking_scope: runs a task that has a destination. No result means that it was cancelled.
  [[nodiscard]] std::optional<outcome> run_destined(task& work, destined_run& run) noexcept;
  // Whether the running task is such a one, and then its record.
  [[nodiscard]] bool has_destination() const;
  [[nodiscard]] destined_run& destined() const { return *destined_; }

  // The time since `began` is not the task's, and its slot was not busy.
  void discount(clock::time_point began);
  void enter_blocking();
  void leave_blocking();
  // After a wait in which its slot may have been lent.
  void return_to_slot();
  // It has seen work that it may not have been able to take, as a post was under way.
  void wait_for_post();
  void begin_visit();
  void end_visit();

  // What its thread's latest tasks have come to, other than cache hits and bad items. One that only
  // fails may lack a connection. For its own thread, or while that sleeps.
  enum class record : std::uint8_t { blank, only_failed, succeeded };
  [[nodiscard]] record history() const { return history_; }

  // From any thread.
  [[nodiscard]] std::size_t number() const { return number_; }
  [[nodiscard]] bool is_excused() const { return duty_.excused.load(std::memory_order_relaxed); }
  [[nodiscard]] std::uint64_t succeeded() const {
    return succeeded_.load(std::memory_order_relaxed);
  }
  [[nodiscard]] std::uint64_t failed() const { return failed_.load(std::memory_order_relaxed); }
  // The tasks that the controller takes as successes.
  [[nodiscard]] std::uint64_t work_done() const {
    return succeeded() + bad_items_.load(std::memory_order_relaxed);
  }
  [[nodiscard]] worker_report collect();
  void add_histograms(histogram& waits, histogram& runs);

  // The worker set's view of the worker. It changes under the worker set's mutex.
  struct post {
    enum class phase : std::uint8_t { vacant, awake, asleep, leaving };
    static constexpr clockid_t no_clock = CLOCK_REALTIME;

    worker* older = nullptr;  // the worker set's previous one
    std::atomic<phase> now{phase::vacant};
    bool guest = false;     // for threads of other pools only
    bool on_trial = false;  // the system may yet refuse its thread
    bool starting = false;
    bool in_line = false;
    // It may take turns above the limit for as long as the others end no task, as they may be
    // waiting for a lock that it holds. The second is their count when it last looked.
    bool overtakes = false;
    std::optional<std::uint64_t> others_had_ended;
    system_thread thread;
    std::condition_variable bell;
    clock::time_point woken_at;
    std::atomic<std::uint64_t> wakes{0};
    std::atomic<clockid_t> cpu_clock{no_clock};
    // Not counted against the limit. The worker also reads it between tasks.
    std::atomic<bool> excused{false};

    // For the tuner alone, without the mutex.
    std::uint64_t last_progress = 0;
    clock::time_point progressed_at;
    std::uint64_t successes_then = 0;
    clockid_t metered_clock = no_clock;
    std::optional<seconds> cpu_used;
  };
  [[nodiscard]] post& duty() { return duty_; }

 private:
  friend class turn;

  void serve();
  [[nodiscard]] std::optional<clock::time_point> start_up();
  [[nodiscard]] bool turn_to_search();
  void note_place();
  [[nodiscard]] bool take(task& into);
  [[nodiscard]] bool take_within_rate(task& into, bool& moved);
  [[nodiscard]] bool search(task& into, clock::time_point since);
  [[nodiscard]] bool work(task& next);
  void execute(task& work);
  void draw_from_rate() noexcept;
  void go_off_limit();
  void book_failure();
  // The tuner must hear of a refusal before the next task starts.
  void time_if_due() {
    if (untimed_successes_ >= stride_ || untimed_failures_ > 0 || seen_tick_ != board_->tick())
        [[unlikely]]
      checkpoint();
  }
  void checkpoint();
  [[nodiscard]] bool turn_is_young() const;
  [[nodiscard]] worker_counts pool_counts() const { return board_->count(); }

  scheduler* owner_;
  const worker_board* board_;
  std::size_t number_;
  task_queue::reader reader_;
  task_frame outermost_;
  task_frame* frame_ = &outermost_;
  destined_run* destined_ = nullptr;  // the innermost
  bool rated_;                        // the pool has a stated rate
  bool draw_waived_ = false;
  scope_id pool_scope_;
  id_supply ids_;
  block_cache blocks_;
  bool handed_off_ = false;  // also after being woken: the waker may have yielded its core
  record history_ = record::blank;
  std::uint32_t failures_in_a_row_ = 0;
  std::uint32_t fruitless_looks_ = 0;
  int blocking_depth_ = 0;
  clock::time_point turn_began_;
  clock::duration task_time_{0};        // of the latest that were timed
  clock::time_point discounted_until_;  // as one value may be made inside another
  clock::time_point blocked_at_;

  // Tasks since the clock was last read, which is after each one unless they are tiny.
  std::uint32_t untimed_successes_ = 0;  // includes the bad items
  std::uint32_t untimed_bad_items_ = 0;
  std::uint32_t untimed_failures_ = 0;
  std::uint32_t untimed_overloads_ = 0;
  double untimed_work_ = 0;
  std::uint32_t stride_ = 1;
  std::size_t batch_ = 1;
  std::uint32_t seen_tick_ = 0;
  clock::time_point timed_until_;

  std::atomic<std::uint64_t> succeeded_{0};
  std::atomic<std::uint64_t> failed_{0};  // includes the bad items
  std::atomic<std::uint64_t> bad_items_{0};

  spin_lock books_;
  worker_report report_;
  histogram waits_;
  histogram runs_;

  post duty_;
};

// Waits for a slot, and keeps the worker on the limit while it exists, also in a blocking_scope.
// It is false if the pool has stopped, or `still_wanted` has said no meanwhile.
class turn : pinned {
 public:
  turn(worker& self, const std::function<bool()>& still_wanted);
  ~turn();

  explicit operator bool() const { return granted_; }

 private:
  worker* self_;
  int blocking_depth_ = 0;
  bool granted_ = true;
  bool left_destination_ = false;
};

}  // namespace flyball::detail

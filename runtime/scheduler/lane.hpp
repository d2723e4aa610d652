// One first-in, first-out line of tasks, with a lock at each end. A lane mostly has one producer
// and is emptied in batches, so both locks stay in their users' caches and cost a few nanoseconds.
// A worker's lane goes on in a stack of forks, which are newer than all that it has posted in line.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <utility>
#include <vector>

#include <flyball/detail/awaited.hpp>
#include <flyball/detail/pinned.hpp>
#include <flyball/detail/task.hpp>

#include "scheduler/fork_stack.hpp"
#include "scheduler/spin.hpp"

namespace flyball::detail {

// A task's stamp: when it was posted, and for how many tasks it stands.
struct wait_sample {
  static constexpr unsigned weight_bits = 3;

  [[nodiscard]] static std::uint64_t encode(clock::time_point posted, unsigned log_weight) {
    return static_cast<std::uint64_t>(posted.time_since_epoch().count()) << weight_bits |
           log_weight;
  }
  [[nodiscard]] static clock::time_point posted(std::uint64_t stamp) {
    return clock::time_point(clock::duration(stamp >> weight_bits));
  }
  [[nodiscard]] static std::uint64_t weight(std::uint64_t stamp) {
    return std::uint64_t{1} << (stamp % (1U << weight_bits));
  }
};

// Called under a lane's locks.
using task_filter = std::function<bool(task&)>;

// Where both locks are needed, the front's is taken first.
class lane : pinned {
 public:
  lane();
  ~lane();

  [[nodiscard]] spin_lock& back_lock() { return back_.lock; }

  // Under back_lock(). A post needs credit, which is how the queue bounds all lanes together.
  [[nodiscard]] bool has_credit() const { return accepted() < granted(); }
  void grant(std::uint64_t tasks) { bump(back_.granted, tasks); }
  [[nodiscard]] bool find_credit(bool may_exceed) {
    if (has_credit()) return true;
    if (may_exceed) grant(1);
    return may_exceed;
  }
  void revoke_credit() { back_.granted.store(accepted(), std::memory_order_relaxed); }
  // Counts a task that is not in the line, or no longer.
  void take_credit() { bump(back_.accepted); }
  void return_credit() { back_.accepted.store(accepted() - 1, std::memory_order_relaxed); }
  // Takes the credit for a task, and stamps it if its wait is to be timed.
  void accept(task& work) {
    if (--back_.until_stamp == 0) [[unlikely]]
      stamp(work);
    take_credit();
  }
  // After this, the next post cannot throw.
  void prepare_post() {
    if (has_forks()) [[unlikely]]
      queue_forks();
    make_room();
  }
  void post(task&& work) {
    prepare_post();
    accept(work);
    append(std::move(work));
    // Partner: the acquire in available(), which makes the slot and its block visible.
    bump(back_.tail, 1, std::memory_order_release);
  }

  // Also under back_lock(). Forks that are queued join the line as tickets, for anyone to take.
  [[nodiscard]] fork_stack& forks() { return back_.forks; }
  // All of them, or with `maker`, those up to the first that another task has posted.
  void queue_forks(task_id maker = task_id::none);

  // These two take that lock, and without memory leave the forks where they are. The first queues
  // them all. The second takes the oldest and returns its group, or queues it with its siblings.
  void offer_forks() {
    if (has_forks()) lock_and_queue_forks();
  }
  [[nodiscard]] group_core* steal_fork(task& into);

  // Takes the oldest task, to run or cancel it.
  [[nodiscard]] bool take(task& into) {
    if (front_.head.load(std::memory_order_relaxed) ==
            front_.known_tail.load(std::memory_order_relaxed) &&
        empty()) {
      return false;
    }
    const std::lock_guard guard(front_.lock);
    if (available(1) == 0) return false;
    into = std::move(next_slot());
    bump(front_.head);
    bump(front_.started);
    return true;
  }

  // Moves up to `most` of the oldest tasks, and at most half if `share`, to the back of another
  // lane, where they stay stealable. Returns how many.
  std::size_t move_to(lane& home, std::size_t most, bool share);
  [[nodiscard]] bool take_newest(task& into);
  // Takes the newest if it is a spent ticket. Returns whether the next newest is one too.
  [[nodiscard]] bool take_newest_spent(task& into);
  // Moves the chosen tasks to `into`, oldest first, until that is at its capacity.
  void extract(const task_filter& chosen, std::vector<task>& into);
  // Frees the blocks that are not in use.
  void trim();

  // Of the line alone.
  [[nodiscard]] bool empty() const {
    return front_.head.load(std::memory_order_relaxed) >=
           back_.tail.load(std::memory_order_acquire);
  }
  [[nodiscard]] bool has_forks() const { return !back_.forks.empty(); }
  // In this order, as a fork joins the line before it leaves the stack.
  [[nodiscard]] bool has_work() const { return has_forks() || !empty(); }
  // Also true during a post. See the wake-up protocol in worker_set.hpp.
  [[nodiscard]] bool may_have_work() const { return back_.lock.held() || has_work(); }

  // Tasks that move between lanes do not change these, so their sums over all lanes are exact.
  [[nodiscard]] std::uint64_t granted() const {
    return back_.granted.load(std::memory_order_relaxed);
  }
  [[nodiscard]] std::uint64_t accepted() const {
    return back_.accepted.load(std::memory_order_relaxed);
  }
  [[nodiscard]] std::uint64_t started() const {
    return front_.started.load(std::memory_order_relaxed);
  }

 private:
  static constexpr std::size_t block_tasks = 127;  // 8 KiB with the links

  struct alignas(sizeof(task)) block {
    std::array<task, block_tasks> slots;
    block* next = nullptr;
    block* previous = nullptr;
  };

  class spare_blocks;

  void make_room() {
    if (back_.index == block_tasks) extend();
  }
  void append(task&& work) {
    // The slots were last written on a consumer's core, and the next lock would wait for the line.
    constexpr std::size_t ahead = 6;
    if (back_.index + ahead < block_tasks)
      __builtin_prefetch(&back_.last->slots[back_.index + ahead], 1);
    back_.last->slots[back_.index++] = std::move(work);
  }
  // Reads the producer's line only if fewer than `wanted` are known to be there.
  [[nodiscard]] std::uint64_t available(std::size_t wanted) {
    const std::uint64_t head = front_.head.load(std::memory_order_relaxed);
    if (front_.known_tail.load(std::memory_order_relaxed) - head < wanted) {
      front_.known_tail.store(back_.tail.load(std::memory_order_acquire),
                              std::memory_order_relaxed);
    }
    return front_.known_tail.load(std::memory_order_relaxed) - head;
  }
  [[nodiscard]] task& next_slot() {
    if (front_.index == block_tasks) advance();
    return front_.first->slots[front_.index++];
  }

  // These two are under both locks.
  [[nodiscard]] bool newest_is_spent() const {
    return !empty() && back_.last->slots[back_.index - 1].spent();
  }
  void pop_newest(task& into);
  void close_up(std::uint64_t count, const task_filter& chosen, std::vector<task>& into);
  void lock_and_queue_forks();
  void stamp(task& work);
  void extend();
  void advance();
  void recycle(block* spare) const;

  struct alignas(cache_line) back_end {
    spin_lock lock;
    std::uint8_t log_stamp_stride = 0;
    std::uint32_t until_stamp = 1;
    block* last = nullptr;
    std::size_t index = block_tasks;
    std::atomic<std::uint64_t> tail{0};
    std::atomic<std::uint64_t> accepted{0};
    std::atomic<std::uint64_t> granted{0};
    fork_stack forks;
    std::unique_ptr<spare_blocks> spares;  // made with the first block
    clock::time_point stamped_at;
  } back_;

  struct alignas(cache_line) front_end {
    spin_lock lock;
    block* first = nullptr;
    std::size_t index = block_tasks;
    std::atomic<std::uint64_t> head{0};
    std::atomic<std::uint64_t> known_tail{0};
    std::atomic<std::uint64_t> started{0};
    // These two are written before the first task is published.
    block* origin = nullptr;
    spare_blocks* spares = nullptr;
  } front_;
};

}  // namespace flyball::detail

// All of a pool's lanes, and the bound on their total.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <mutex>
#include <random>
#include <vector>

#include <flyball/priority.hpp>

#include "scheduler/lane.hpp"
#include "scheduler/lane_set.hpp"
#include "scheduler/stripes.hpp"
#include "scheduler/topology.hpp"

namespace flyball::detail {

class task_queue {
 public:
  // A worker's place in the queue's rotations.
  struct reader {
    lane* home = nullptr;
    unsigned home_index = 0;
    unsigned cursor = 0;
    unsigned high_streak = 0;
    unsigned low_passed = 0;
    unsigned home_streak = 0;
    // Takes the newest for this many turns, which keeps a tree of tasks from growing in breadth.
    std::uint64_t depth_first = 0;
    std::uint32_t departures = 0;       // not yet told to blocked producers
    std::uint32_t buried = 0;           // spent tickets that it could not drop
    std::size_t claimed = 0;            // by the latest batch
    group_core* stolen_from = nullptr;  // if the task just taken is a fork of a local group
    std::minstd_rand chance{};
  };

  // It has four lanes for each core, and at least 64. `machine` must outlive it.
  task_queue(std::size_t capacity, std::size_t cores, const neighbourhoods& machine);

  // Lanes are shared when there are more threads than lanes.
  [[nodiscard]] lane& lane_for(priority level, const reader* worker) {
    if (level != priority::normal) return use(level == priority::high ? high_lane : low_lane);
    return use(worker != nullptr ? worker->home_index : first_outside + own_share());
  }
  [[nodiscard]] reader reader_for(std::size_t worker);
  // Thieves prefer the lanes of workers that were last seen near them.
  [[nodiscard]] bool heeds_places() const { return machine_->matter(); }
  void note_place(const reader& worker, unsigned processor);

  // The next task for a worker, claiming up to `batch` at once. Sets `moved` if it has left claimed
  // tasks in its home lane, which is a post as far as waking others goes.
  [[nodiscard]] bool take(reader& worker, std::size_t batch, task& into, bool& moved) {
    const bool found = used_.has_any_below(first_outside) ? take_ranked(worker, batch, into, moved)
                                                          : take_normal(worker, batch, into, moved);
    if (found && awaited_departures_.load(std::memory_order_relaxed) > 0) note_departure(worker);
    return found;
  }
  [[nodiscard]] bool take_any(task& into);
  // All the chosen tasks, but for any that a worker is moving just then.
  [[nodiscard]] std::vector<task> extract(const task_filter& chosen);
  // One of them, or an empty task. It looks in the worker's own lane first.
  [[nodiscard]] task extract_one(const task_filter& chosen, reader& worker);

  // A ticket is spent once its work has been cancelled or taken over. From then on it takes no
  // place, though it stays in its lane. Whoever spends tickets counts them, and whoever takes one
  // out counts it off.
  void count_spent(std::int64_t tickets) {
    if (!ever_spent_.load(std::memory_order_relaxed)) ever_spent_ = true;
    spent_[own_share()].count += tickets;
  }
  // Whether they are at least half of all, which pays for a pass through the whole queue.
  [[nodiscard]] bool is_cluttered() const { return ever_spent_ && is_half_spent(); }
  [[nodiscard]] std::vector<task> take_spent();
  // After running awaited work: drops the worker's newest tickets as long as they are spent.
  // Counting its own ticket only now mostly saves counting it at all.
  // Returns whether so many others have stayed behind that it is time to ask is_cluttered().
  [[nodiscard]] bool drop_spent(reader& worker, std::int64_t uncounted);

  // Gives a lane credit. False if the queue is full.
  [[nodiscard]] bool admit(lane& target);
  // Waits until admit() may succeed or the deadline has passed, and may return early. Returns
  // true if producers are being turned away.
  bool await_room(clock::time_point deadline, clock::duration& backoff);
  // Makes await_room() give up from now on, and waits until all its callers and all posts under
  // way have left.
  void turn_away_producers();

  [[nodiscard]] bool may_have_work() const;
  [[nodiscard]] bool empty() const;
  // Without the spent tickets.
  [[nodiscard]] std::size_t size() const;
  [[nodiscard]] std::uint64_t departed() const;
  void trim();

 private:
  static constexpr unsigned high_lane = 0;
  static constexpr unsigned low_lane = 1;
  static constexpr unsigned first_outside = 2;

  // The calling thread's place among the outside lanes, and among the counts of spent tickets.
  [[nodiscard]] unsigned own_share() const { return number_of_this_thread() & (shares_ - 1); }
  [[nodiscard]] unsigned first_home() const { return first_outside + shares_; }
  [[nodiscard]] lane& use(unsigned index) {
    used_.add(index);
    return lanes_[index];
  }

  [[nodiscard]] bool take_normal(reader& worker, std::size_t batch, task& into, bool& moved) {
    // A worker whose tasks keep posting must still serve the other lanes.
    if (++worker.home_streak <= batch) {
      const bool newest = worker.depth_first > 0;
      worker.depth_first -= newest ? 1 : 0;
      if (newest ? worker.home->take_newest(into) : worker.home->take(into)) return true;
    }
    return take_elsewhere(worker, batch, into, moved);
  }
  [[nodiscard]] bool take_elsewhere(reader& worker, std::size_t batch, task& into, bool& moved);
  [[nodiscard]] unsigned nearest_with_work(reader& worker, unsigned found) const;
  void queue_all_forks();
  [[nodiscard]] bool take_ranked(reader& worker, std::size_t batch, task& into, bool& moved);
  void note_departure(reader& worker);
  [[nodiscard]] std::int64_t room() const;
  [[nodiscard]] std::size_t entries() const;
  [[nodiscard]] std::int64_t spent() const;
  [[nodiscard]] bool is_half_spent() const;

  template <class Self, class Test>
  static bool any_used(Self& self, Test test);

  alignas(cache_line) unsigned shares_;  // a power of two
  std::vector<lane> lanes_;
  lane_set used_;
  const neighbourhoods* machine_;
  std::vector<std::atomic<unsigned>> places_;  // by lane: its worker's processor
  std::atomic<bool> ever_spent_{false};
  std::int64_t capacity_;
  // Waking a producer for each free place would cost a system call per task.
  std::int64_t departures_per_wake_;

  struct alignas(cache_line) share_of_spent {
    std::atomic<std::int64_t> count{0};
  };
  std::vector<share_of_spent> spent_;  // only their sum has a meaning

  alignas(cache_line) std::atomic<std::int64_t> awaited_departures_{0};
  alignas(cache_line) std::mutex admission_;
  std::condition_variable roomy_;
  std::size_t waiting_ = 0;
  bool turning_away_ = false;
};

}  // namespace flyball::detail

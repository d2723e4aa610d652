// The group tasks and futures that a worker's running tasks have posted, and that those will
// probably run themselves. Taking one back costs no ticket and touches no other worker's memory.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <vector>

#include <flyball/detail/awaited.hpp>
#include <flyball/detail/task.hpp>

namespace flyball::detail {

class future_core;
class group_core;

// A task of a local group, the producer's hold on a future, or a ticket. With none it is a gap.
struct forked_task {
  task work;  // for a future, only its stamp
  group_core* group = nullptr;
  future_core* future = nullptr;
  task_id future_maker = task_id::none;

  [[nodiscard]] bool is_gap() const { return !work && future == nullptr; }
};

// Under its lane's back lock. A fork keeps its place until it is removed.
class fork_stack {
 public:
  // Also without the lock. Partner: the release in remove().
  [[nodiscard]] bool empty() const { return top_.load(std::memory_order_acquire) == 0; }
  [[nodiscard]] std::uint32_t top() const { return top_.load(std::memory_order_relaxed); }
  [[nodiscard]] forked_task& operator[](std::uint32_t place) { return places_[place]; }
  // These two only if it is not empty.
  [[nodiscard]] forked_task& newest() { return places_[top() - 1]; }
  [[nodiscard]] forked_task& oldest() {
    return *std::ranges::find_if_not(places_, &forked_task::is_gap);
  }

  [[nodiscard]] bool has_room() const { return top() < size_; }
  // False at its largest, which bounds the time for which queueing them all holds the lock.
  [[nodiscard]] bool grow() {
    constexpr std::uint32_t smallest = 32;
    constexpr std::uint32_t largest = 4096;
    if (size_ == largest) return false;
    places_.resize(std::max(smallest, 2 * size_));
    size_ = static_cast<std::uint32_t>(places_.size());
    return true;
  }
  void trim() {
    if (!empty()) return;
    places_ = std::vector<forked_task>();
    size_ = 0;
  }

  // Returns the place to fill.
  [[nodiscard]] std::uint32_t add() {
    const std::uint32_t place = top();
    top_.store(place + 1, std::memory_order_relaxed);
    return place;
  }
  // After its work has been moved out.
  void remove(std::uint32_t place) {
    forked_task* const first = places_.data();
    first[place].group = nullptr;
    first[place].future = nullptr;
    if (place + 1 != top()) return;
    while (place > 0 && first[place - 1].is_gap()) --place;
    top_.store(place, std::memory_order_release);
  }

 private:
  std::atomic<std::uint32_t> top_{0};  // the place below it is no gap
  std::uint32_t size_ = 0;
  std::vector<forked_task> places_;
};

}  // namespace flyball::detail

// The part of the worker set that producers and workers read for every task. worker_set.hpp has the
// protocol.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include "scheduler/spin.hpp"

namespace flyball::detail {

// Everything that the busy path needs to know, in one word.
class worker_counts {
 public:
  static constexpr std::uint64_t one_active = 1;
  static constexpr std::uint64_t one_searching = std::uint64_t{1} << 20U;
  static constexpr std::uint64_t one_slot = std::uint64_t{1} << 40U;
  static constexpr std::uint64_t staffed_flag = std::uint64_t{1} << 60U;
  static constexpr std::uint64_t closed_flag = std::uint64_t{1} << 61U;
  static constexpr std::uint64_t stopped_flag = std::uint64_t{1} << 62U;
  static constexpr std::uint64_t line_flag = std::uint64_t{1} << 63U;
  static constexpr std::uint64_t one_searcher = one_active + one_searching;

  explicit worker_counts(std::uint64_t word) : word_(word) {}

  [[nodiscard]] std::size_t active() const { return field(one_active); }
  [[nodiscard]] std::size_t searching() const { return field(one_searching); }
  [[nodiscard]] std::size_t slots() const { return field(one_slot); }
  // Whether a thread has been started. From then on there always is one.
  [[nodiscard]] bool staffed() const { return (word_ & staffed_flag) != 0; }
  [[nodiscard]] bool closed() const { return (word_ & closed_flag) != 0; }
  [[nodiscard]] bool in_service() const { return staffed() && !closed(); }
  [[nodiscard]] bool stopped() const { return (word_ & stopped_flag) != 0; }
  // Whether a task is waiting for a turn to run work that it awaits.
  [[nodiscard]] bool has_line() const { return (word_ & line_flag) != 0; }
  [[nodiscard]] bool over_limit() const { return active() > slots(); }
  // None is searching, and a slot is free.
  [[nodiscard]] bool needs_searcher() const { return word_ % one_slot < slots(); }

 private:
  [[nodiscard]] std::size_t field(std::uint64_t one) const { return word_ / one % one_searching; }

  std::uint64_t word_;
};

class alignas(cache_line) worker_board {
 public:
  [[nodiscard]] worker_counts count() const { return worker_counts(counts_.load()); }
  // Whether a worker between tasks is to give its slot up.
  [[nodiscard]] bool must_yield() const {
    const worker_counts now(counts_.load(std::memory_order_relaxed));
    return now.over_limit() || now.has_line();
  }
  // Changes whenever the tuner has looked, so that workers bring their books up to date.
  [[nodiscard]] std::uint32_t tick() const { return tick_.load(std::memory_order_relaxed); }

 protected:
  // Returns the new count.
  worker_counts change(std::uint64_t add, std::uint64_t remove) {
    return worker_counts(counts_.fetch_add(add - remove) + add - remove);
  }
  void next_tick() { tick_.fetch_add(1, std::memory_order_relaxed); }

 private:
  std::atomic<std::uint64_t> counts_{0};
  std::atomic<std::uint32_t> tick_{0};
};

}  // namespace flyball::detail

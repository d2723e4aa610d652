// How far for_each reads a single-pass range ahead of the workers: twice the limit, or twice as
// many items as have lately started between two steps of the range. That covers the range's pauses
// and the reader's own delays, and needs no clock.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <mutex>

#include <flyball/detail/awaited.hpp>

#include "scheduler/spin.hpp"

namespace flyball::detail {

class group_state;

// It is over when there is room for more items.
class read_ahead final : public awaited {
 public:
  explicit read_ahead(group_state& group) : group_(&group) {}

  // For the reader: waits for room, and counts one more item.
  void admit();
  // The item has started, or never will.
  void leave() noexcept;

  [[nodiscard]] const void* identity() const override;
  [[nodiscard]] bool over() const override { return !helping_ && left_.load() >= wake_at_.load(); }
  [[nodiscard]] bool has_unstarted() override;
  bool run_unstarted(worker& self) override;
  void sleep_until(clock::time_point deadline, bool helping) override;
  void cut_off() noexcept override;

 private:
  group_state* group_;
  std::uint64_t admitted_ = 0;
  std::uint64_t left_before_ = 0;
  double longest_stride_ = 0;

  alignas(cache_line) std::atomic<std::uint64_t> left_{0};
  std::atomic<std::uint64_t> wake_at_{0};
  // The reader is inside an item. Other pools must not take its wait for one that is about to end.
  std::atomic<bool> helping_{false};
  std::mutex mutex_;
  std::condition_variable room_;
};

}  // namespace flyball::detail

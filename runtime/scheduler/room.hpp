// Keeps a pool's limit within the memory and the open files that the process has room for. It
// decides when to read the machine and how many tasks a reading speaks for, and reads no clock.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <limits>
#include <optional>
#include <string_view>
#include <utility>

#include <flyball/observation.hpp>

#include "scheduler/machine.hpp"
#include "scheduler/task_footprint.hpp"

namespace flyball {
class pool;
}  // namespace flyball

namespace flyball::detail {

struct headcount {
  std::size_t running = 0;
  std::size_t blocked = 0;  // outside the limit, but holding what they took
  std::size_t threads = 0;
};

class room_gauge {
 public:
  using reader = std::function<machine_reader::readings()>;
  static constexpr std::size_t unbounded = std::numeric_limits<std::size_t>::max();

  // Reads nothing yet. `stack_size` is as in `options`.
  explicit room_gauge(std::function<void(std::string_view)> warn, std::size_t stack_size = 0)
      : warn_(std::move(warn)), stack_size_(stack_size) {}

  // In place of the real machine.
  void read_with(reader read) { read_ = std::move(read); }

  // The highest limit to allow, at least `least`. Call it for every interval: `limit` was in force
  // during `seen`, and `wanted` is to be next. It moves only when it is in the way of `wanted`.
  [[nodiscard]] std::size_t bound(const observation& seen, headcount present, std::size_t least,
                                  std::size_t limit, std::size_t wanted);

 private:
  // The time at one limit, or since the last review.
  struct window {
    seconds age{0};
    std::uint64_t ended = 0;
    std::size_t tasks = 1;  // the most at once
  };

  void follow(const observation& seen, headcount present, std::size_t limit);
  void start_window();
  [[nodiscard]] bool ripe(seconds patience) const;
  [[nodiscard]] seconds between_readings() const;
  void take_reading();
  [[nodiscard]] bool review_is_due() const;
  void review(std::size_t least);
  void find_fit(headcount present);

  // Before any task has been measured: generous, as the wait for that is one task's duration.
  static constexpr double guessed_bytes = 256 << 20U;
  static constexpr double guessed_files = 16;
  // Long enough for a dozen readings, and short enough not to be felt at the start of a job.
  static constexpr seconds first_review{0.25};

  std::function<void(std::string_view)> warn_;  // empty once it has been used
  std::size_t stack_size_;
  reader read_;
  std::array<task_footprint, machine_reader::resources.size()> footprints_{
      task_footprint(guessed_bytes), task_footprint(guessed_bytes), task_footprint(guessed_bytes),
      task_footprint(guessed_files)};

  std::size_t limit_ = 0;
  seconds at_limit_{0};
  window window_;
  bool settled_ = false;   // the tasks at this limit have had time to take what they need
  std::size_t tasks_ = 1;  // the last count of which that was true
  // Idle threads keep their stacks and `per_worker` values, which would pass for the tasks' needs.
  bool has_spares_ = false;
  bool held_ = false;
  bool peak_is_stale_ = false;  // it may date from before the window
  seconds unread_for_{0};
  seconds review_after_ = first_review;

  std::size_t tightest_ = 0;
  std::size_t fit_ = unbounded;
  std::size_t bound_ = unbounded;
};

// Before the pool's first task: makes it read the machine under `root`, or with none not at all.
void set_room_root(pool& workers, const std::optional<std::filesystem::path>& root);

}  // namespace flyball::detail

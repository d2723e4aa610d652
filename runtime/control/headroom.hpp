// Everything that bounds a step up: the caller's limits, the processor, a remembered wall.
#pragma once

#include <algorithm>
#include <cstddef>

#include "control/measurement.hpp"

namespace flyball::detail {

class headroom {
 public:
  headroom(std::size_t least, std::size_t most, std::size_t cores) : cores_(cores) {
    set_bounds(least, most);
  }

  void set_bounds(std::size_t least, std::size_t most);
  void set_cores(std::size_t cores) { cores_ = cores; }

  [[nodiscard]] std::size_t least() const { return least_; }
  [[nodiscard]] std::size_t most() const { return most_; }
  [[nodiscard]] std::size_t cores() const { return cores_; }
  // The nearest allowed whole number.
  [[nodiscard]] std::size_t fit(double size) const;

  // The next size to try above `size`, at most the share `step` larger; `size` if there is none.
  [[nodiscard]] std::size_t step_up(std::size_t size, const measurement& there, double step) const;
  // Whether the tasks do little but compute, on cores that are there to be used.
  [[nodiscard]] bool computes(std::size_t size, const measurement& there) const;

  // A wall is the smallest size known to do harm. Steps halve the distance to it. A single
  // mishap may have been a pause, so each cycle ends by touching a wall that it has not hit twice.
  [[nodiscard]] std::size_t wall() const { return wall_; }
  void hit_wall(std::size_t size);
  void note_paid(std::size_t from, std::size_t to);
  void recall_wall(std::size_t size);

 private:
  std::size_t least_ = 1;
  std::size_t most_ = 1;
  std::size_t cores_;
  std::size_t wall_ = 0;
  std::size_t stride_ = 0;
  bool wall_confirmed_ = false;
};

}  // namespace flyball::detail

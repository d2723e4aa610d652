// The thread-throughput curve as far as one tuning cycle has measured it, and what follows from it.
#pragma once

#include <cstddef>
#include <limits>
#include <map>
#include <optional>
#include <utility>

#include "control/measurement.hpp"

namespace flyball::detail {

class curve {
 public:
  void add(std::size_t size, const batch& next) { points_[size].add(next); }
  // Empty if the size has not been measured.
  [[nodiscard]] const measurement& at(std::size_t size) const;

  // Starts a cycle on a system that seems unchanged, from what is known about `size`.
  void renew(std::size_t size, const measurement& known);
  void replace(std::size_t size, const measurement& known) { points_[size] = known; }
  void forget(std::size_t low, std::size_t high = std::numeric_limits<std::size_t>::max());

  [[nodiscard]] std::size_t smallest() const;
  [[nodiscard]] std::size_t largest() const;
  // The measured size within [low, high] that is nearest to `wanted`.
  [[nodiscard]] std::optional<std::size_t> nearest(std::size_t wanted, std::size_t low,
                                                   std::size_t high) const;
  // The measurement at `size`, or else at the next size above or below.
  [[nodiscard]] const measurement& around(std::size_t size) const;

  // The size up to `top` with the highest throughput, after allowing for error.
  [[nodiscard]] std::size_t peak(std::size_t top) const;
  // The peak, pooled with every size from `from` up that cannot be told from it: the highest of
  // several noisy figures is too high.
  [[nodiscard]] measurement plateau(std::size_t peak, std::size_t from) const;
  // The measurement at `size`, pooled with the smaller sizes that did better, which is mostly luck.
  [[nodiscard]] measurement at_least(std::size_t size) const;
  // Little's law: the threads that would give `throughput` if no task ever queued.
  [[nodiscard]] double threads_for(double throughput) const;
  // How many times longer tasks take at `size` than unloaded.
  [[nodiscard]] double inflation(std::size_t size) const;
  // A size that surely stays below any competitor's, judging by how durations grew up to `size`.
  [[nodiscard]] double friendly_bound(std::size_t size) const;
  // Whether tasks take much longer at `size` than at a larger size, as no fixed system does, or
  // throughput there is far from what it was before the curve was renewed.
  [[nodiscard]] bool contradicts(std::size_t size) const;

 private:
  using point = std::pair<std::size_t, measurement>;
  [[nodiscard]] std::optional<point> least_loaded(
      std::size_t largest = std::numeric_limits<std::size_t>::max()) const;

  std::map<std::size_t, measurement> points_;
  std::optional<point> unloaded_;  // from earlier cycles, which started further down
  std::optional<point> before_;    // the size at which it was renewed
};

}  // namespace flyball::detail

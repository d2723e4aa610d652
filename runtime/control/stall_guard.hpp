// Growth without evidence, for when no task ends at all: tasks may be very slow, stuck, or waiting
// for one that cannot start.
#pragma once

#include <algorithm>
#include <cstddef>

#include <flyball/observation.hpp>

#include "control/headroom.hpp"
#include "control/meter.hpp"

namespace flyball::detail {

class stall_guard {
 public:
  explicit stall_guard(seconds patience) : patience_(patience) {}

  // `duration` is the usual duration of a task, zero if unknown.
  [[nodiscard]] seconds stuck_after(seconds duration) const {
    constexpr double far_beyond = 20;
    return std::max(patience_, far_beyond * duration);
  }

  // Whether the silence has had a raise, and whether it is of work that never showed a duration.
  [[nodiscard]] bool raised() const { return stride_ > 0; }
  [[nodiscard]] bool unfamiliar() const { return unfamiliar_; }

  // Each observation, after any end of the silence has been dealt with. Returns the limit to use.
  [[nodiscard]] std::size_t add(const observation& seen, std::size_t limit, seconds duration,
                                const headroom& room) {
    if (seen.ended() > 0 || starved(seen, limit)) {
      // After a spell with nothing to do, the next tasks may be of any kind.
      if (seen.ended() > 0) unfamiliar_ = false;
      if (seen.busy < seen.elapsed / 2) unfamiliar_ = true;
      if (seen.ended() > 0) stride_ = 0;
      silent_ = {};
      return limit;
    }
    silent_ += seen;
    // Familiar work that goes silent is more likely a service that hangs: be slow to add to it.
    const seconds wait =
        unfamiliar_ ? std::max(patience_, 4 * duration) : stuck_after(duration) + patience_;
    if (silent_.elapsed < wait) return limit;

    // Tasks that compute gain nothing from company. One more shows whether they are stuck.
    constexpr double computing = 0.2;
    const double cores_used = silent_.cpu / silent_.elapsed;
    const bool vetoed =
        room.cores() > 0 && cores_used >= computing * static_cast<double>(room.cores());
    silent_ = {};
    const std::size_t most = std::min(room.most(), vetoed ? room.cores() + 1 : room.most());
    if (limit >= most) return limit;
    stride_ = unfamiliar_ ? limit : std::max<std::size_t>(1, 2 * stride_);
    return limit + std::min(stride_, most - limit);
  }

 private:
  seconds patience_;
  observation silent_;  // since the last raise
  std::size_t stride_ = 0;
  bool unfamiliar_ = true;
};

}  // namespace flyball::detail

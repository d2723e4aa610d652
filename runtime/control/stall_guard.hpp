// Growth without evidence, for when no task ends at all: tasks may be very slow, stuck, or waiting
// for one that cannot start.
#pragma once

#include <algorithm>
#include <cstddef>

#include "control/constants.hpp"
#include "control/rules.hpp"

namespace flyball::detail {

class stall_guard {
 public:
  // The load that the silence has been given; 0 if none.
  [[nodiscard]] std::size_t load() const { return load_; }
  // Whether the silence is of work that has not shown a duration yet.
  [[nodiscard]] bool unfamiliar() const { return unfamiliar_; }

  void add(const reading& next, std::size_t limit, const context& shared) {
    const observation& seen = next.seen;
    if (seen.ended() > 0 || !next.full) {
      if (seen.ended() > 0) load_ = stride_ = 0;
      // After a spell with nothing to do, the next tasks may be of any kind.
      unfamiliar_ = seen.busy < seen.elapsed / 2 || (unfamiliar_ && seen.ended() == 0);
      silent_ = seconds(0);
      return;
    }
    // Familiar work that goes silent is more likely a service that hangs: be slow to add to it.
    const seconds patience = shared.parameters.patience;
    const seconds stuck = std::max(patience, constants::stuck_rounds * shared.estimates.round());
    silent_ += seen.elapsed;
    if (silent_ < (unfamiliar_ ? std::max(patience, stuck / 5) : stuck + patience)) return;
    silent_ = seconds(0);

    // Tasks that compute gain nothing from company. One more shows whether they are stuck.
    const bounds& room = shared.room;
    const std::size_t most =
        shared.estimates.computes() ? std::min(room.most, room.cores + 1) : room.most;
    if (limit >= most) return;
    stride_ = unfamiliar_ ? limit : std::max<std::size_t>(1, 2 * stride_);
    load_ = limit + std::min(stride_, most - limit);
  }

 private:
  seconds silent_{0};  // since the last raise
  std::size_t load_ = 0;
  std::size_t stride_ = 0;
  bool unfamiliar_ = true;
};

}  // namespace flyball::detail

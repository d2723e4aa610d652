// Watches the batches at one load for a change in the work or the service.
#pragma once

#include <cstdint>

#include "control/measurement.hpp"

namespace flyball::detail {

// In rising order of consequence.
enum class change : std::uint8_t { none, quicker, slower, drastic };

class change_detector {
 public:
  // `significant` is a share of the throughput.
  explicit change_detector(double significant, const measurement& reference = {})
      : significant_(significant), reference_(reference) {}

  // The load has been multiplied or divided by `factor`, which may explain as much of a change.
  void load_moved(double factor);
  [[nodiscard]] change add(const batch& next);

 private:
  double significant_;
  double slack_ = 0;
  measurement reference_;
  measurement suspect_;  // the latest batches, for as long as they differ from it
};

}  // namespace flyball::detail

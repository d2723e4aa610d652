// The quick failures that less load was shown not to prevent. They pass through a leaky bucket, so
// that runs of them are no alarm, and only the excess counts as refusals. It fades once they stop.
#pragma once

#include "control/meter.hpp"

namespace flyball::detail {

class tolerance {
 public:
  // Returns how many of the failures count as refusals. `load` was in force.
  [[nodiscard]] double excess(const reading& next, double load);
  // This share of the items is bad, with runs of up to `longest_run`.
  void accept(double share, double longest_run);
  // Makes room for scattered bad items again, after refusals have used it up.
  void refill();

  // Failures that may come now before one counts.
  [[nodiscard]] double credit() const { return credit_; }

 private:
  [[nodiscard]] double odds() const { return share_ / (1 - share_); }
  [[nodiscard]] double depth() const;

  double accepted_ = 0;
  double share_ = 0;
  double longest_run_ = 0;
  double credit_ = 0;
  double last_load_ = 0;
};

}  // namespace flyball::detail

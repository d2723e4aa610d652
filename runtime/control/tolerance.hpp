// The quick failures that less load was shown not to prevent. They pass through a leaky bucket, so
// that runs of them are no alarm, and only the excess counts as refusals. It fades once they stop.
#pragma once

#include "control/meter.hpp"
#include "control/trial.hpp"

namespace flyball::detail {

class tolerance {
 public:
  // Returns how many of the failures count as refusals. `load` was in force.
  [[nodiscard]] double excess(const reading& next, double load);
  void accept(const trial::acquittal& verdict);
  // The credit has run out after `served` tasks. Bad items would not have used it up so soon, but
  // refusals use up any, so the verdict may have been wrong and counts for less.
  void reconsider(double served);
  // Makes room for scattered bad items again, after refusals have used it up.
  void refill();

  // Failures that may come now before one counts, and the most that ever may.
  [[nodiscard]] double credit() const { return credit_; }
  [[nodiscard]] double depth() const;

 private:
  [[nodiscard]] double odds() const { return share_ / (1 - share_); }

  double accepted_ = 0;
  double share_ = 0;
  double longest_run_ = 0;
  double credit_ = 0;
  double evidence_ = 0;  // failures; a wrong verdict must not lose many more at once
  double last_load_ = 0;
};

}  // namespace flyball::detail

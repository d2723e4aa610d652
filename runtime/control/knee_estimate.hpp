// Where the right load is: a probability for each, which every comparison of two loads updates.
//
// The model is that work takes (1 + (load / knee)^s)^(1/s) times as long as without a queue. A
// large s is a sharp knee. s = 1 is a bottleneck that a constant competitor already saturates. On
// each such curve the right load keeps `tuning::keep` of the peak, but never lets work take more
// than p/q times as long, which beside a competitor is the share of the paper's Theorem 1.
#pragma once

#include <array>
#include <cstddef>
#include <vector>

#include <flyball/tuning.hpp>

#include "control/measurement.hpp"

namespace flyball::detail {

class knee_estimate {
 public:
  explicit knee_estimate(const tuning& parameters);

  // Forgets the evidence. `doubt` is the standard deviation of the load's logarithm.
  void reset(double load, double doubt);
  // Allows for this chance that the right load is anywhere above `load`.
  void allow_above(double load, double chance);
  // Lets the evidence age by one probe.
  void age();
  // Allows for this chance that the system is another one now.
  void allow_change(double load, double chance);
  void add(double smaller, double larger, const slowdown& found);

  // The load that is enough with this probability.
  [[nodiscard]] double enough(double probability) const;

 private:
  static constexpr std::array sharpness{1.0, 1.6, 2.5, 4.0, 7.0, 14.0, 40.0};
  using row = std::array<double, sharpness.size()>;

  void mix_in(double load, double doubt, double share);
  void normalise();

  row above_knee_{};         // the log of the right load over the knee, for each sharpness
  std::vector<row> chance_;  // for loads that rise by a constant factor
};

}  // namespace flyball::detail

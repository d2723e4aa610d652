// What a right-censored sample says about the time that an attempt takes: the Nelson-Aalen
// cumulative hazard and the Kaplan-Meier survival. Times are in seconds.
#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include <flyball/restart_advice.hpp>

namespace flyball::detail {

// One distinct duration. The estimates hold from it until the next.
struct life_step {
  double time = 0;
  double at_risk = 0;            // Y: all attempts, censored or not, that lasted at least so long
  double events = 0;             // d: those that completed just then
  double completed = 0;          // so far
  double cumulative_hazard = 0;  // H, Eq. 13
  double hazard_variance = 0;    // of H, Eq. 14
  double survival = 1;           // S
  double area = 0;               // under S, up to `time`
};

class life_table {
 public:
  // Leaves out durations of 0. Throws std::invalid_argument for a negative or infinite one.
  explicit life_table(std::span<const timed_attempt> attempts);

  [[nodiscard]] const std::vector<life_step>& steps() const { return steps_; }
  // The estimates at any time.
  [[nodiscard]] life_step at(double time) const;
  // When survival falls to `share`, or else the longest duration.
  [[nodiscard]] double time_when_left(double share) const;
  // The least difference between durations, which may all have been rounded by that much.
  [[nodiscard]] double resolution() const { return resolution_; }

 private:
  std::vector<life_step> steps_;
  double resolution_ = 0;
};

}  // namespace flyball::detail

// Watches the batches at one size for a sign that the system is no longer the one measured.
#pragma once

#include <cstdint>

#include "control/measurement.hpp"

namespace flyball::detail {

enum class change : std::uint8_t { none, durations, throughput, drastic };

class change_detector {
 public:
  change_detector(double significant_change, const measurement& known)
      : significant_(significant_change), reference_(known), recent_(known) {}

  [[nodiscard]] change add(const batch& next);

  // Whether the latest batches look like a drastic change that is not certain yet.
  [[nodiscard]] bool doubts() const { return doubts_; }
  // The latest stretch of ordinary batches.
  [[nodiscard]] measurement recent() const { return measurement(recent_) += growing_; }

 private:
  [[nodiscard]] change check_throughput();
  [[nodiscard]] change check_durations(const batch& next);
  void accept_suspect();

  double significant_;
  measurement reference_;  // fixed once precise, so that a slow drift shows too
  measurement suspect_;    // the run of batches that has strayed from it: a CUSUM
  measurement recent_;
  measurement growing_;  // replaces recent_ when long enough
  observation shape_;    // the latest durations
  bool doubts_ = false;
};

}  // namespace flyball::detail

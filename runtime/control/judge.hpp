// Decides whether the larger of two sizes gains enough over the smaller, as soon as the samples
// allow.
#pragma once

#include <cstdint>

#include <flyball/tuning.hpp>

#include "control/measurement.hpp"

namespace flyball::detail {

enum class verdict : std::uint8_t { pending, gains, does_not_gain };

enum class rigour : std::uint8_t {
  quick,      // a wrong "gains" is put right by the next step, so one look will do
  confident,  // at the configured confidence
  brief,      // where lingering costs more than a wrong answer
  bounded,    // for differences too small to be sure of in reasonable time
};

class judge {
 public:
  explicit judge(const tuning& parameters);

  // When time runs out on a brief or bounded comparison, `lean` standard errors are added to the
  // gain.
  [[nodiscard]] verdict decide(const measurement& smaller, const measurement& larger,
                               double needed_gain, rigour wanted, double lean) const;

  // Whether a measurement can serve as the start of a comparison.
  [[nodiscard]] bool suffices(const measurement& measured) const;

 private:
  [[nodiscard]] verdict by_the_paper(const measurement& smaller, const measurement& larger,
                                     double needed_gain, rigour wanted) const;

  tuning tuning_;
  double z_;
  double sequential_z_;
  double wald_bound_;
};

}  // namespace flyball::detail

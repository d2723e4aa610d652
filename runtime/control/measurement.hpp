// How long work takes at one load, with its error, from batch means. By Little's law, throughput is
// the load over that time.
#pragma once

#include <cstddef>

#include <flyball/observation.hpp>

#include "control/constants.hpp"

namespace flyball::detail {

// How much more the totals of neighbouring batches differ than independent samples would explain.
struct scatter {
  double time = 1;      // (sigma / mu)^2 of the gaps between completions
  double failures = 1;  // 1 if items fail independently, more if they fail in runs
};

// At least a round of clean observations at one load. Gaps between completions are correlated
// within a round, so variance is only taken between batches.
struct batch {
  observation seen;
  observation timed;  // the tasks whose durations count, as successes
  seconds time{0};    // that their work took
  scatter noise;      // the meter's running estimate
};

class measurement {
 public:
  measurement() = default;
  explicit measurement(const batch& one);
  measurement& operator+=(const measurement& later);

  [[nodiscard]] const observation& seen() const { return seen_; }
  [[nodiscard]] const observation& timed() const { return timed_; }
  [[nodiscard]] std::size_t batches() const { return batches_; }
  // Whether tasks both failed and succeeded in each of several batches.
  [[nodiscard]] bool fails_steadily() const { return batches_ > 1 && mixed_batches_ == batches_; }
  [[nodiscard]] double samples() const { return static_cast<double>(timed_.succeeded); }
  [[nodiscard]] bool empty() const { return timed_.work <= 0 || time_ <= 0; }

  // Successful work per second.
  [[nodiscard]] double throughput() const;
  // The logarithm of the time for a unit of work, and its variance.
  [[nodiscard]] double log_time() const;
  [[nodiscard]] double variance() const;
  // (sigma / mu)^2 of independent gaps that would make the total vary as much as it does.
  [[nodiscard]] double noise() const;
  // Of the durations, relative to their mean.
  [[nodiscard]] double deviation() const;
  [[nodiscard]] const scatter& expected_noise() const { return prior_; }

 private:
  observation seen_;
  observation timed_;
  std::size_t batches_ = 0;
  std::size_t mixed_batches_ = 0;
  double time_ = 0;
  double work_squares_ = 0;
  double time_squares_ = 0;
  double work_times_time_ = 0;
  scatter prior_;
};

// How much longer work takes, as a logarithm. A clear rise in failures counts as longer too.
struct slowdown {
  double value = 0;
  double variance = 0;
  bool by_failures = false;

  // Neither may be empty. A change in failures within `chance` standard errors is left out.
  [[nodiscard]] static slowdown between(const measurement& before, const measurement& after,
                                        double chance = constants::clearly);

  // Whatever the failures did.
  [[nodiscard]] static slowdown in_time(const measurement& before, const measurement& after);

  [[nodiscard]] double at_least(double standard_errors) const;
  [[nodiscard]] double at_most(double standard_errors) const { return at_least(-standard_errors); }
};

// A stand-in for the squared coefficient of variation of the successes' durations that a heavy tail
// cannot blow up: 0 when they are constant, about 1 when exponential, sigma^2 when lognormal.
[[nodiscard]] double spread(const observation& seen);

}  // namespace flyball::detail

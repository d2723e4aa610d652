// Throughput at one size, with its error, from batch means.
#pragma once

#include <cstddef>

#include <flyball/observation.hpp>

namespace flyball::detail {

// A stall this short says more about the machine than about the load: a disk flushes its journal, a
// collector runs, a virtual processor waits for a real one. No alarm is raised that one explains.
inline constexpr seconds hiccup = std::chrono::milliseconds(50);

// At least one round (one completion per thread) of clean observations at a constant size. Gaps
// between completions are correlated within a round, so variance is only taken between batches.
struct batch {
  observation seen;
  seconds time{0};   // what the work is divided by; see meter::close_batch
  double noise = 0;  // the meter's running estimate, a prior for measurement::noise
};

class measurement {
 public:
  void add(const batch& next);
  measurement& operator+=(const measurement& later);

  [[nodiscard]] const observation& seen() const { return seen_; }
  [[nodiscard]] std::size_t batches() const { return batches_; }
  [[nodiscard]] double samples() const { return static_cast<double>(seen_.succeeded); }

  // Work per second.
  [[nodiscard]] double throughput() const;
  // Its logarithm, finite even when nothing succeeded.
  [[nodiscard]] double log_throughput() const;
  // (sigma / mu)^2 of independent gaps that would make the total vary as much as it does.
  [[nodiscard]] double noise() const;
  // Of log_throughput(); about the squared relative error.
  [[nodiscard]] double variance() const;

 private:
  observation seen_;
  std::size_t batches_ = 0;
  double time_ = 0;
  double work_squares_ = 0;
  double time_squares_ = 0;
  double work_times_time_ = 0;
  double prior_noise_ = 0;
};

// The log of `after`'s throughput over `before`'s, and its standard error.
struct difference {
  double gain;
  double error;

  [[nodiscard]] static difference between(const measurement& before, const measurement& after);
};

// A stand-in for the squared coefficient of variation of durations that a heavy tail cannot
// blow up: 0 when they are constant, about 1 when exponential, sigma^2 when lognormal.
[[nodiscard]] double spread(const observation& seen);

// The log-likelihood ratio for `after` having a higher share of failures than `before`; zero if
// the rise is too small to matter.
[[nodiscard]] double failure_evidence(const observation& before, const observation& after);

// At about five standard errors, as the question is asked at every observation, for days.
[[nodiscard]] inline bool fails_more(const observation& before, const observation& after) {
  constexpr double beyond_doubt = 12;
  return failure_evidence(before, after) > beyond_doubt;
}

}  // namespace flyball::detail

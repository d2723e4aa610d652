// The first answer to refusals, and to a service that only times out: each takes part of a slot off
// the load, and each clean round doubles it again. The cause could be an outage or a run of bad
// items, so the brake has a floor at which neither costs more than a few times what it must.
#pragma once

#include "control/rules.hpp"

namespace flyball::detail {

class brake {
 public:
  // Every reading, first. `served` tasks were taken by the service.
  void watch(const reading& next, double served, double refusals, const context& shared);
  // Then, while there is a ceiling at `level`. `load` was in force, and a task stands for `unit`.
  void apply(const reading& next, double refusals, double load, double level, seconds unit,
             const context& shared);
  void release() { factor_ = 1; }

  [[nodiscard]] double factor() const { return factor_; }
  // Whether tasks that used to succeed now all time out.
  [[nodiscard]] bool timing_out() const { return timing_out_; }
  [[nodiscard]] seconds since_success() const { return since_success_; }
  // Since the first refusal after the last success.
  [[nodiscard]] seconds unanswered() const { return unanswered_; }

 private:
  double factor_ = 1;
  seconds since_shift_{0};
  seconds since_success_{0};
  seconds unanswered_{0};
  double recent_successes_ = 0;  // within about `tuning::patience` before that

  double timeouts_ = 0;  // since the last success
  double success_share_ = 1;
  bool timing_out_ = false;
};

}  // namespace flyball::detail

// Carries out a plan. Every pool runs in a child process, so that it can be paused and so that
// nothing outlives the caller; the caller only watches. It must have no other threads.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include <flyball/decision.hpp>

#include "plan.hpp"

namespace flyball::workloads {

// Means over a stretch of the run.
struct sample {
  time_span when{};
  control_state state = control_state::steady;  // at its end
  double limit = 0;                             // at its end, or the median of those of its parts
  double throughput = 0;
  seconds latency{0};
  double utilization = 0;
  double others_throughput = 0;  // of the competitor and the second instance
  double swap_rate = 0;          // pages written out per second
};

// Of the samples whose middle is in `when`.
[[nodiscard]] sample combine(const std::vector<sample>& samples, time_span when);
// Of the second half of `when`, once the controller has had time.
[[nodiscard]] sample settled_in(const std::vector<sample>& samples, time_span when);

class rig {
 public:
  // Sets the plan's workloads up, once for any number of runs. Throws if that cannot be done.
  explicit rig(const plan& run);

  [[nodiscard]] std::string bottleneck() const;
  // `watch` gets each sample as it is taken, and ends the run early by returning false.
  [[nodiscard]] std::vector<sample> run(const plan& run,
                                        const std::function<bool(const sample&)>& watch);

 private:
  std::unique_ptr<workload> first_;
  std::unique_ptr<workload> second_;
};

}  // namespace flyball::workloads

// A failure detector run over an availability trace, knowing only what its own probes have found.
#pragma once

#include <flyball/probe_plan.hpp>

#include "liveness/availability.hpp"

namespace flyball::cli {

// Means over several runs that differ in when each node's first probe falls.
struct detection {
  // From a failure until the next probe has ended, even if the node is back by then: a detector
  // gains nothing by missing failures.
  seconds latency{0};
  seconds recovery_latency{0};  // of the outages that were found
  double bytes_per_second = 0;
  double missed = 0;  // failures that were never reported
};

struct replay_setup {
  probe_options probing;  // the goal is the baseline's fixed period
  lifetime_estimator estimator = lifetime_estimator::decayed_rate;
  // Less than 1 saves time and adds noise.
  double effort = 1;
};

enum class detector_kind : std::uint8_t {
  fixed,
  least_latency,    // its budget is the baseline's mean bandwidth
  least_bandwidth,  // aims at the baseline's latency
};

[[nodiscard]] detection replay(const availability& trace, const replay_setup& setup,
                               detector_kind kind);

// Ours over that of the fixed-period detector which uses just the same bandwidth, or has just the
// same latency. Those have closed forms, so neither needs a search.
[[nodiscard]] double latency_ratio(const availability& trace, const probe_options& probing,
                                   const detection& ours);
[[nodiscard]] double bandwidth_ratio(const availability& trace, const probe_options& probing,
                                     const detection& ours);

}  // namespace flyball::cli

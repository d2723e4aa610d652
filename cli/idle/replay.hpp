// Idle timeouts run over an activity trace, with one resource and one policy for each client.
#pragma once

#include <cstddef>

#include <flyball/idle_timeout.hpp>

#include "idle/activity.hpp"

namespace flyball::cli {

// Moves out the clients whose resource even the optimum holds for 80 % of the trace. No timeout
// changes much for these, which the paper calls workaholics.
[[nodiscard]] activity take_always_busy(activity& trace, seconds bump_threshold);

struct idle_costs {
  seconds held{0};  // from each opening to its close, or to the end of the trace
  std::size_t opens = 0;
  std::size_t bumps = 0;
  double severity = 0;
  std::size_t peak = 0;  // open at once
};

[[nodiscard]] idle_costs replay_timeouts(const activity& trace, const idle_options& policy);
// Knows the future: closes at once if that will be no bump, and otherwise not at all.
[[nodiscard]] idle_costs replay_optimum(const activity& trace, seconds bump_threshold);

}  // namespace flyball::cli

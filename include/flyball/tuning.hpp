// The controller's parameters. The defaults suit every workload we know of; docs/controller.md
// explains the rules that they feed.
//
//   flyball::pool pool({.tuning = {.keep = 0.9}});     // leave the bottleneck more headroom
//   flyball::pool literal({.tuning = flyball::tuning::paper()});
//
// Symbols and equations are those of Tang, Tara, Chang and Zhang, "Black-Box Performance Control
// for High-Volume Non-Interactive Systems".
#pragma once

#include <chrono>
#include <cstdint>

#include <flyball/time.hpp>

namespace flyball {

enum class rule_set : std::uint8_t {
  adaptive,  // slow start, probes in step with the clock, and a ceiling on refusals
  paper,     // fixed sample sizes, fixed steps and a fixed period, as published
};

struct tuning {
  rule_set rules = rule_set::adaptive;

  // p: one step up. Larger steps need fewer samples and overshoot further.
  double growth_step = 0.25;
  // q: the gain in throughput that pays for a step up. Lower is greedier (Eq. 1 bounds it).
  double required_gain = 0.14;
  // w: the cut that opens a tuning cycle. Deeper costs more work (Eq. 2 bounds it).
  double base_cut = 0.39;
  // r: one step down under the paper's rules. The adaptive rules estimate instead.
  double removal_step = 0.10;
  // The share of the peak throughput to settle at. Higher means longer queues at the bottleneck.
  double keep = 0.95;

  // 1 - alpha: the least chance that a decision to add or stop is right.
  double confidence = 0.95;
  // beta: the width, relative to the required gain, of the zone where either decision will do.
  // Halving it takes up to four times the samples.
  double indifference = 1.2;

  // The relative change in throughput that ends the steady state.
  double significant_change = 0.10;
  // The share of the work that re-exploring may cost. More notices freed capacity sooner.
  double exploration_budget = 0.01;
  // Bounds on the time spent in the steady state, whatever the budget says.
  seconds min_steady = std::chrono::milliseconds(500);
  seconds max_steady = std::chrono::minutes(5);

  // How long no task may end before the limit grows without evidence. Shorter reaches a wide
  // limit for very slow tasks sooner, and overshoots further on a narrow bottleneck.
  seconds patience = std::chrono::seconds(1);

  // Tuning cycles start at multiples of a period on the wall clock and advance in step. Zero lets
  // the tasks' length choose the period. If instances with very unlike tasks share a bottleneck,
  // give all the same value, of at least 300 times the longest; their clocks should agree to within
  // 1 % of it.
  seconds epoch{0};

  // Accept parameters that break Eq. 1 or 2, and so take more than half of a shared bottleneck.
  bool allow_unfriendly = false;

  // The published rules with the published values.
  [[nodiscard]] static constexpr tuning paper() {
    return {.rules = rule_set::paper,
            .indifference = 0.1,
            .min_steady = std::chrono::seconds(50),
            .max_steady = std::chrono::seconds(50)};
  }

  // Throws std::invalid_argument naming the first bad parameter and the values it may take.
  void validate() const;
};

}  // namespace flyball

// What comes out of the controller: each change of its state or its limit, with the evidence.
//
//   flyball::pool pool({.on_decision = [](const flyball::decision& d) {
//     std::clog << flyball::describe(d) << '\n';
//   }});
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

#include <flyball/time.hpp>

namespace flyball {

// The five states of TCC.
enum class control_state : std::uint8_t { steady, base, add_thread, max, remove_thread };

// Later releases may add reasons.
enum class decision_reason : std::uint8_t {
  period_over,          // time to explore again
  throughput_changed,   // the workload or the service changed
  duration_changed,     // tasks spend their time differently: they have begun to wait or time out
  base_measured,        // the starting point of the cycle is known
  still_saturated,      // a cut lost little throughput, so cut again
  step_paid,            // a step up gained enough
  step_did_not_pay,     // it did not
  knee_estimated,       // a jump to peak throughput times unloaded duration
  step_harmed,          // a step up lowered throughput and was undone
  step_refused,         // a step up raised the share of failures and was undone
  cannot_grow,          // at the upper bound, at a known wall or out of processor time
  peak_measured,        // the cycle's highest throughput is known
  throughput_kept,      // a smaller size keeps enough of the peak
  throughput_lost,      // it does not
  more_evidence,        // the other size in a comparison needs samples
  failures_surged,      // braking: the service seems to refuse
  failures_eased,       // the brake is released
  quota_found,          // surges showed a quota or a cap, and the load is kept just below it
  no_completions,       // nothing has ended for a long time, so more tasks may start
  completions_resumed,  // and now something has
  bounds_changed,       // the caller moved the bounds
};

struct decision {
  moment time{0};
  control_state state = control_state::base;  // the state entered
  decision_reason reason = decision_reason::base_measured;
  std::size_t old_limit = 0;
  std::size_t new_limit = 0;

  // The measurement at `old_limit`; zero when there is none.
  double throughput = 0;        // work per second
  double throughput_error = 0;  // its standard error
  std::uint64_t samples = 0;    // successes behind it

  // The comparison that was decided, if any: going from `compared_from` to `compared_to` threads
  // changed throughput by the share `gain`, where `needed_gain` was the threshold.
  std::size_t compared_from = 0;
  std::size_t compared_to = 0;
  double gain = 0;
  double needed_gain = 0;

  // The key whose limit this is; empty for the pool's or the limiter's own, and for the empty key.
  std::string destination{};

  friend bool operator==(const decision&, const decision&) = default;
};

// The enumerator's name.
[[nodiscard]] std::string_view to_string(control_state state);
[[nodiscard]] std::string_view to_string(decision_reason reason);

// One plain sentence, for people: its wording may change.
[[nodiscard]] std::string describe(const decision& made);

}  // namespace flyball

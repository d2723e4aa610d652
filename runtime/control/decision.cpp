#include <flyball/decision.hpp>

#include <cmath>
#include <string>

#include "support/text.hpp"

namespace flyball {
namespace {

struct wording {
  std::string_view name;
  std::string_view clause;
};

wording wording_of(decision_reason reason) {
  using enum decision_reason;
  switch (reason) {
    case period_over: return {"period_over", "time to explore again"};
    case throughput_changed: return {"throughput_changed", "throughput changed"};
    case duration_changed: return {"duration_changed", "task durations changed"};
    case base_measured: return {"base_measured", "the starting point is measured"};
    case still_saturated: return {"still_saturated", "still saturated"};
    case step_paid: return {"step_paid", "the step paid"};
    case step_did_not_pay: return {"step_did_not_pay", "stopped"};
    case knee_estimated: return {"knee_estimated", "jumped to the estimated knee"};
    case step_harmed: return {"step_harmed", "throughput fell, so the step is undone"};
    case step_refused: return {"step_refused", "failures rose, so the step is undone"};
    case cannot_grow: return {"cannot_grow", "no room to grow"};
    case peak_measured: return {"peak_measured", "the peak is measured"};
    case throughput_kept: return {"throughput_kept", "enough throughput is kept"};
    case throughput_lost: return {"throughput_lost", "too much throughput is lost"};
    case more_evidence: return {"more_evidence", "more samples are needed"};
    case failures_surged: return {"failures_surged", "failures surged"};
    case failures_eased: return {"failures_eased", "failures eased"};
    case quota_found: return {"quota_found", "keeping under the service's quota"};
    case no_completions: return {"no_completions", "no task has ended for a long time"};
    case completions_resumed: return {"completions_resumed", "tasks are ending again"};
    case bounds_changed: return {"bounds_changed", "the bounds changed"};
  }
  return {"unknown", "unknown"};
}

std::string percent(double share) { return std::to_string(std::lround(100 * share)) + " %"; }

}  // namespace

std::string_view to_string(control_state state) {
  switch (state) {
    case control_state::steady: return "steady";
    case control_state::base: return "base";
    case control_state::add_thread: return "add_thread";
    case control_state::max: return "max";
    case control_state::remove_thread: return "remove_thread";
  }
  return "unknown";
}

std::string_view to_string(decision_reason reason) { return wording_of(reason).name; }

std::string describe(const decision& made) {
  std::string text;
  if (made.compared_to != 0) {
    text = std::to_string(made.compared_from) + " to " + std::to_string(made.compared_to) +
           " threads " + (made.gain < 0 ? "lost " : "gained ") + percent(std::abs(made.gain)) +
           (made.needed_gain < 0 ? ", allowed " : ", needed ") +
           percent(std::abs(made.needed_gain)) + ": ";
  }
  text += wording_of(made.reason).clause;
  text += made.state == control_state::steady ? "; settled at " : "; limit ";
  text += std::to_string(made.new_limit);
  return made.destination.empty() ? text : text + " for " + detail::printable_key(made.destination);
}

}  // namespace flyball

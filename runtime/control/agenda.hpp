// What the steady state has to do next: the probes that the calendar sets for everyone, and those
// that a change calls for.
#pragma once

#include <cstdint>
#include <optional>

#include <flyball/decision.hpp>

#include "control/calendar.hpp"
#include "control/change_detector.hpp"

namespace flyball::detail {

struct plan {
  bool cut = true;
  bool step = true;
  std::optional<slot> first{};  // none for a survey, which starts at once and keeps its own time
  decision_reason why = decision_reason::period_over;
  bool after_change = false;  // a drastic one, which all instances see at once
};

class agenda {
 public:
  explicit agenda(const tuning& parameters)
      : calendar_(parameters), min_steady_(parameters.min_steady) {}

  void advance(moment now, seconds elapsed, seconds round);
  [[nodiscard]] moment slot_length() const { return calendar_.slot_length(); }
  [[nodiscard]] bool in_cut_slot() const { return calendar::allows_cut(calendar_.present()); }

  void note(change seen);
  // Whether it did a moment ago, as it does all through a list that is sorted by size.
  [[nodiscard]] bool work_gets_quicker() const;
  void start_rest() { rested_ = seconds(0); }
  // Takes part in the next few slots for cuts, in one more (a few times over), or in no more.
  void want_cuts();
  void one_more_cut();
  void enough_cuts() { cuts_ = 0; }
  // The right load has moved, so changes are worth following again.
  void change_mattered() { idle_changes_ = 0; }

  // A survey, if the work has changed altogether.
  [[nodiscard]] std::optional<plan> take_urgent();
  [[nodiscard]] std::optional<plan> take_due();
  // For a newcomer: a cycle that begins with the cut of the slot that is opening, if it has one.
  [[nodiscard]] std::optional<plan> join_cut();

 private:
  [[nodiscard]] bool heeds_changes() const;
  void heed_change();

  calendar calendar_;
  seconds min_steady_;
  seconds rested_{0};
  change pending_ = change::none;
  change last_change_ = change::none;
  double cuts_ = 0;
  double extra_cuts_ = 0;
  double idle_changes_ = 0;  // heeded since the right load last moved
  seconds since_change_{0};
  seconds since_quicker_ = seconds::max();
  std::optional<moment> last_taken_;
};

}  // namespace flyball::detail

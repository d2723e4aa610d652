// Tells failures apart. A refusal is the service's answer to too much load, a timeout holds a slot
// and loads nothing, and any other failure is work like a success. The ceiling's trial undoes a
// wrong suspicion, whereas a refusal that passes for work loses an item.
#pragma once

#include <cstdint>

#include <flyball/observation.hpp>

#include "control/running_mean.hpp"

namespace flyball::detail {

class triage {
 public:
  // What the meter knows of the tasks.
  struct tasks {
    seconds duration{0};  // of a success; zero until there has been one
    double spread = 0;
    bool compute = false;
  };

  struct sorted {
    std::uint64_t refused = 0;
    std::uint64_t timed_out = 0;
  };

  // `timed` has the successes of `seen` whose durations count.
  [[nodiscard]] sorted add(const observation& seen, const observation& timed, const tasks& known);

  // Less load has been shown to prevent the failures, so all are refusals however long they take.
  void blame_load() { blames_load_ = true; }
  // It has been shown not to.
  void acquit();

  // The tasks are others now, so failures are no longer compared with those that have succeeded.
  void forget_durations() { success_root_ = failure_root_ = success_load_ = {}; }

  // Until a task has succeeded: the mean age of those that are running.
  [[nodiscard]] seconds running_for() const { return running_for_; }
  [[nodiscard]] seconds refusal_duration() const { return seconds(refusal_time_.mean); }
  // Of the other failures, while such keep coming; otherwise zero.
  [[nodiscard]] seconds slow_failure() const {
    return seconds(slow_time_.count > 0.5 ? slow_time_.mean : 0);
  }
  // Whether those are timeouts, beside successes that take `duration`.
  [[nodiscard]] bool timing_out(seconds duration) const;

 private:
  void age_running_tasks(const observation& seen, seconds duration);
  void compare_durations(const observation& seen, const observation& timed, seconds duration);
  void watch_trickle(const observation& seen, const observation& timed, seconds duration);
  [[nodiscard]] bool are_refusals(double count, seconds each, const tasks& known) const;
  [[nodiscard]] bool end_early(double spread) const;
  [[nodiscard]] seconds usual_success() const {
    return seconds(success_root_.mean * success_root_.mean);
  }

  // Of the square roots of seconds, which a few slow tasks hardly move.
  running_mean success_root_;
  running_mean failure_root_;  // without the plainly quick ones
  running_mean success_load_;
  seconds since_failure_ = seconds::max();
  seconds failing_for_{0};
  running_mean refusal_time_;
  running_mean slow_time_;
  seconds unfinished_{0};  // the slot time of the tasks that are running
  seconds running_for_{0};

  // Only the counts and the time.
  observation round_;    // which lasts until a task succeeds
  observation trickle_;  // the latest rounds in which most tasks failed
  observation earlier_;
  double trickle_rounds_ = 0;
  double clean_run_ = 0;
  bool blames_load_ = false;
  bool acquitted_ = false;
};

}  // namespace flyball::detail

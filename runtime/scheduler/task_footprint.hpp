// How many tasks fit in one resource, judged from readings of the whole process. Pure.
//
// All that the process uses is put down to its tasks, which errs on the safe side, and the error
// shrinks as tasks are added. That leaves one bad case: so much is in use for other things that not
// one more task seems to fit. A trial then measures what a task takes, by changing their number.
#pragma once

#include <limits>
#include <optional>

#include "scheduler/machine.hpp"

namespace flyball::detail {

class task_footprint {
 public:
  // What a task is assumed to take until some have been measured.
  explicit task_footprint(double first_guess) : each_(first_guess) {}

  // A window is a run of readings at one limit.
  void start_window();
  void add(const usage& now);
  // The resource has no known limit, until the next add().
  void lift() { latest_.spare = std::numeric_limits<double>::infinity(); }
  // `tasks` ran in this window, for long enough to have taken what they need.
  void measure(double tasks);
  // After a window in which this resource held the pool back. Returns whether the bound stands.
  [[nodiscard]] bool review(double tasks, bool may_run_fewer);

  // If what is in use belongs to `tasks`, which run on some of `threads`.
  [[nodiscard]] double fit(double tasks, double threads) const;
  // Whether a limit above fit() should come down, and not merely stop rising.
  [[nodiscard]] bool wants_fewer() const;
  [[nodiscard]] bool measured() const { return most_tasks_ > 0; }

 private:
  struct trial {
    bool fewer = false;  // one task fewer, or else ever more
    double tasks = 0;    // these three as they were at its start
    double high = 0;
    double each = 0;
  };

  [[nodiscard]] double share_of(double tasks) const;
  [[nodiscard]] double per_added_task(double tasks) const;
  void judge_added(double tasks);
  void accept_trial(double tasks);
  void uphold();

  usage latest_{.spare = std::numeric_limits<double>::infinity()};
  double high_ = 0;  // in the window
  double low_ = std::numeric_limits<double>::infinity();
  bool judged_ = false;    // the window has been measured
  bool retreats_ = false;  // from a trial of more tasks that did take their share

  double each_;
  double others_ = 0;      // in use, and shown by a trial not to be the tasks'
  double upheld_ = 0;      // the last `each_` that a trial bore out
  double most_tasks_ = 0;  // that were ever measured
  std::optional<trial> trial_;
};

}  // namespace flyball::detail

#include "scheduler/task_footprint.hpp"

#include <algorithm>

namespace flyball::detail {
namespace {

// Estimates within this factor agree. Readings catch tasks at any stage, so closer would be chance.
constexpr double agreement = 2;
// An estimate that is off by less than this is not worth moving the bound for.
constexpr double leeway = 1.125;

}  // namespace

void task_footprint::start_window() {
  judged_ = retreats_ = false;
  high_ = 0;
  low_ = std::numeric_limits<double>::infinity();
}

void task_footprint::add(const usage& now) {
  latest_ = now;
  high_ = std::max(high_, now.peak);
  low_ = std::min(low_, now.used);
  others_ = std::min(others_, now.used);
}

double task_footprint::share_of(double tasks) const { return (high_ - others_) / tasks; }

double task_footprint::per_added_task(double tasks) const {
  return std::max(high_ - trial_->high, 0.0) / std::max(tasks - trial_->tasks, 1.0);
}

void task_footprint::measure(double tasks) {
  if (!measured()) each_ = 0;
  judged_ = true;
  most_tasks_ = std::max(most_tasks_, tasks);
  if (trial_ && !trial_->fewer) judge_added(tasks);
  if (!trial_) each_ = std::max(each_, share_of(tasks));
}

void task_footprint::judge_added(double tasks) {
  // The first few may be reusing what malloc has kept from earlier tasks.
  constexpr double fewest_added = 4;
  const double added = tasks - trial_->tasks;
  const double each = per_added_task(tasks);
  // With fewer tasks, or with more taken than the added ones can explain, it shows nothing.
  if (added < 0 || each > agreement * trial_->each) {
    trial_.reset();
  } else if (added > 0 && agreement * each >= trial_->each) {
    uphold();
    retreats_ = true;
  } else if (added >= std::max(trial_->tasks, fewest_added)) {
    accept_trial(tasks);
  }
}

void task_footprint::accept_trial(double tasks) {
  each_ = per_added_task(tasks);
  others_ = std::max(high_ - each_ * tasks, 0.0);
  upheld_ = each_;
  trial_.reset();
}

void task_footprint::uphold() {
  upheld_ = trial_->each;
  trial_.reset();
}

bool task_footprint::review(double tasks, bool may_run_fewer) {
  const trial more{.tasks = tasks, .high = high_, .each = each_};
  if (trial_ && trial_->fewer) {
    if (agreement * (trial_->high - high_) >= trial_->each) {
      uphold();
    } else {
      trial_ = more;
    }
    return false;
  }
  if (trial_) {
    if (tasks > trial_->tasks) accept_trial(tasks);
    trial_.reset();
    return false;
  }

  // Tasks that take and give back by turns may one day all hold at once, hence the swing.
  const double swing = high_ - low_;
  if (const double lately = share_of(tasks) + swing / tasks; leeway * lately < each_) {
    each_ = lately;
    upheld_ = std::min(upheld_, lately);
    return false;
  }
  // The tasks may change, so a trial's result fades: by half in 14 reviews, or about a minute.
  constexpr double fading = 0.95;
  upheld_ *= fading;
  // A swing of about one task's worth shows that tasks do take that much.
  if (agreement * swing >= each_ || each_ <= agreement * upheld_) return true;

  // One more must do no harm even if the estimate is right.
  const double spare = latest_.spare + latest_.used - high_;
  if (spare < agreement * each_ && may_run_fewer) {
    trial_ = more;
    trial_->fewer = true;
  } else if (spare > each_ || tasks < most_tasks_) {
    trial_ = more;
  }
  return !trial_;
}

double task_footprint::fit(double tasks, double threads) const {
  if (trial_ && trial_->fewer) return trial_->tasks - 1;
  const double room = latest_.spare + latest_.used;
  // Keeps the division finite, in bytes and descriptors alike.
  const double least = std::max(latest_.per_thread, 1e-6);
  if (trial_) {
    const double added = std::max(tasks - trial_->tasks, 0.0);
    const double each = std::max(per_added_task(tasks), least);
    // Each step adds only as many tasks as the trial has measured.
    return std::min(trial_->tasks + std::max(2 * added, 1.0),
                    usable_share * (trial_->tasks + added + (room - high_) / each));
  }
  // Threads that are idle or new account for as much as they were measured to take.
  const double each = share_of(threads) <= leeway * each_ ? each_ : share_of(tasks);
  return usable_share * (room - others_) / std::max(each, least);
}

bool task_footprint::wants_fewer() const {
  if (trial_) return trial_->fewer;
  // Half of the reserve, so that noise around the bound does not lower the limit.
  constexpr double last_share = (1 - usable_share) / 2;
  return retreats_ ||
         (judged_ && latest_.spare < last_share * (latest_.spare + latest_.used - others_));
}

}  // namespace flyball::detail

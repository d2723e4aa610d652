// Turns observations into estimates: how long tasks take, what kind of failures these are, whether
// the tasks compute, and batches that are safe to learn from. A batch leaves out pauses, and the
// round after a pause or a change of load, whose tasks began under other conditions.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <optional>

#include <flyball/observation.hpp>

#include "control/constants.hpp"
#include "control/measurement.hpp"
#include "control/running_mean.hpp"
#include "control/triage.hpp"

namespace flyball::detail {

// Whether input ran out: fewer tasks ran than `limit` allowed.
[[nodiscard]] bool starved(const observation& seen, std::size_t limit);

// An observation, and what the meter made of it.
struct reading {
  moment now{0};
  observation seen;
  observation timed;  // the tasks whose durations count, as successes
  // The other failures.
  std::uint64_t refused = 0;
  std::uint64_t timed_out = 0;
  bool full = false;
  seconds held{0};  // how long starts were to be held back
  std::optional<batch> closed;
};

class meter {
 public:
  [[nodiscard]] reading add(moment now, const observation& seen, std::size_t limit,
                            std::size_t cores);

  // Drops the open batch and the round to come.
  void settle();
  [[nodiscard]] bool settled() const { return !settling_; }

  // How long a success, and any task, usually holds a slot: tasks that take no time hardly count.
  // Zero until one has ended.
  [[nodiscard]] seconds duration() const { return stale() ? seconds(0) : successes_.typical(); }
  [[nodiscard]] seconds round() const { return all_.typical(); }
  // Whether successes that take no time are left out of a reading's `timed`.
  [[nodiscard]] bool drops_instants() const { return drops_instants_; }
  // Whether the caller times its tasks one by one.
  [[nodiscard]] bool knows_spread() const { return knows_spread_; }
  // For how long tasks have run and none has ended.
  [[nodiscard]] seconds silence() const { return silence_; }
  [[nodiscard]] const triage& failures() const { return failures_; }
  [[nodiscard]] triage& failures() { return failures_; }
  [[nodiscard]] double failure_noise() const { return std::max(1.0, failure_noise_.mean); }
  // Whether the tasks use all of the processor time that is open to them.
  [[nodiscard]] bool computes() const { return computes_; }
  // Whether they used much of it, and have not since made way for far longer ones that use hardly
  // any.
  [[nodiscard]] bool uses_processor() const {
    return unused_for_ < constants::hiccup || round() < constants::other_work * busy_round_;
  }
  [[nodiscard]] bool fills_cores() const { return fills_cores_; }

 private:
  class recent_durations {
   public:
    void add(seconds time, double roots, double count, std::size_t limit);
    [[nodiscard]] seconds typical() const;

   private:
    seconds time_{0};
    double roots_ = 0;
  };

  void time_tasks(reading& made, std::size_t limit);
  void forget_slower_work(const reading& made);
  void forget_durations();
  void watch_processor(const observation& seen, std::size_t cores);
  [[nodiscard]] bool ends_pause(const observation& seen, std::size_t limit);
  // The tasks computed until a moment ago, so their durations may say nothing about the next.
  [[nodiscard]] bool stale() const { return computes_ && waited_ > seconds(0); }
  [[nodiscard]] bool is_round(const batch& open, std::size_t limit) const;
  [[nodiscard]] batch close_batch();
  void track_noise(const batch& before, const batch& after);

  recent_durations successes_;
  recent_durations all_;
  observation quick_;  // the latest tasks, which together took less than one usually does
  bool drops_instants_ = false;
  bool knows_spread_ = true;
  triage failures_;
  double weight_ = 1;  // of a success, which a timed failure is given too
  seconds silence_{0};
  double batches_since_pause_ = 0;

  observation processor_;  // since it was last judged
  seconds waited_{0};
  seconds busy_round_{0};  // of the last quick tasks that used much of it
  seconds unused_for_ = constants::hiccup;
  bool computes_ = false;
  bool fills_cores_ = false;

  batch open_;
  bool settling_ = false;
  std::optional<batch> previous_;  // at this load
  running_mean spread_;
  running_mean time_noise_;
  running_mean failure_noise_;
  double last_outlier_ = 0;
  double since_outlier_ = 0;  // batches
};

}  // namespace flyball::detail

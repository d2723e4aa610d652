// Slow start. By Little's law, throughput times the unloaded duration is a load that the bottleneck
// has been shown to carry. The climb offers twice that, until durations lengthen. It so doubles
// each round, never goes far past the knee, and stays where it is when input runs out.
#pragma once

#include <deque>
#include <optional>

#include <flyball/observation.hpp>

#include "control/meter.hpp"
#include "control/timeouts.hpp"

namespace flyball::detail {

class climb {
 public:
  // `carried` is a load that is known to be.
  explicit climb(double carried = 0) : carried_(carried) {}

  void add(const reading& next, const meter& estimates);

  // The load to offer in place of `load`.
  [[nodiscard]] double next_load(double load) const;
  // The highest load shown to be carried without a queue.
  [[nodiscard]] double knee() const { return carried_ + parked_; }
  [[nodiscard]] bool over() const { return over_; }
  // Whether it went over a cliff: throughput ended far below its peak.
  [[nodiscard]] bool collapsed() const { return collapsed_; }
  // Whether durations are alike and have fallen, as in a queue that others are leaving.
  [[nodiscard]] bool queue_shrinks() const;
  [[nodiscard]] bool saw_timeouts() const { return timeouts_.seen(); }
  // Whether work takes far longer in `later` than it did at the foot of the climb.
  [[nodiscard]] bool queues(const measurement& later) const;
  [[nodiscard]] const measurement& last_round() const { return last_round_; }

 private:
  struct stretch {
    observation seen;  // without the failures that say nothing about the load
    observation timed;

    stretch& operator+=(const stretch& later);
    [[nodiscard]] double running() const { return seen.busy / seen.elapsed; }
  };

  [[nodiscard]] stretch slide(const reading& next, seconds round);
  [[nodiscard]] measurement measure(const stretch& tasks) const;
  [[nodiscard]] bool has_foot() const;
  void estimate_noise(const stretch& recent, const meter& estimates);
  [[nodiscard]] bool jams(const stretch& recent, const meter& estimates) const;
  [[nodiscard]] bool far_slower(stretch later, const stretch& latest) const;
  void judge(const stretch& recent, seconds duration);
  // How much longer than unloaded the tasks took; nothing if the round is not to be built on.
  [[nodiscard]] std::optional<double> inflation(const stretch& recent, seconds duration);

  std::deque<stretch> window_;  // the last round, in pieces
  stretch unloaded_;
  stretch at_top_;  // since the knee last rose by a step
  measurement last_round_;
  double spread_ = 0;
  scatter noise_;
  timeouts timeouts_;

  double first_round_ = 0;  // the tasks that were running when the first ended
  double carried_;
  double parked_ = 0;  // slots that wait for a timeout
  double risen_to_ = 0;
  double stalled_at_ = 0;  // the load then
  seconds stalled_{0};     // with a full limit, since the knee rose to that
  seconds since_success_{0};
  bool timed_instants_ = false;
  bool failing_ = false;
  bool eased_ = false;
  bool jammed_ = false;
  bool inflated_ = false;
  bool over_ = false;
  bool collapsed_ = false;
};

}  // namespace flyball::detail

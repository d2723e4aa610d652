// The load above which the service refuses, whether by a quota, a cap on connections or an outage.
//
// An episode runs from one surge of refusals to the next. What the service took in it is the rate
// that it allows, so the ceiling is set a little below that and creeps up, slowest near that rate.
// Meanwhile the trial watches whether that helps. If not, the failures are tolerated.
#pragma once

#include <limits>
#include <optional>

#include "control/brake.hpp"
#include "control/rules.hpp"
#include "control/tolerance.hpp"
#include "control/trial.hpp"

namespace flyball::detail {

class ceiling {
 public:
  // What became of the tasks in one reading.
  struct verdict {
    double served = 0;
    double refusals = 0;
    bool acquitted = false;  // the items were found to be at fault
    bool anew = false;       // earlier charges were in a unit that no longer holds
  };

  // `load` was in force.
  verdict add(const reading& next, double load, const context& shared);

  // Infinite while there is none.
  [[nodiscard]] double load() const {
    return brake_.factor() * (dash_ > 0 ? first_level_ : level_);
  }
  // The slot time that one task stands for, and that a refusal is charged.
  [[nodiscard]] seconds unit() const { return unit_; }
  // Whether a rate has been measured, and nothing is being braked.
  [[nodiscard]] bool holds_a_rate() const { return rate_ > 0 && brake_.factor() == 1; }
  // Whether everything has been refused for this long.
  [[nodiscard]] bool shut_for(seconds span) const { return brake_.unanswered() > span; }
  // Failures that need no answer before the next look.
  [[nodiscard]] double tolerated(const meter& estimates) const;

  // Far below the lower bound, a load is a rate and does not move with the tasks' durations.
  [[nodiscard]] static bool is_rate(double load, const bounds& room) {
    return 2 * load < real(room.least);
  }

 private:
  static constexpr double none = std::numeric_limits<double>::infinity();

  struct episode {
    seconds elapsed{0};
    seconds busy{0};
    seconds worked{0};   // by the tasks that have ended, other than refusals
    double carried = 0;  // tasks that may have been running when it began
    double served = 0;
    double fresh = 0;  // of those, the ones that began within it
    double refusals = 0;
    bool dry = false;   // nothing succeeded for a round
    seconds shut{0};    // how long the service then refused everything
    double level = 0;   // at which it ended
    double failed = 0;  // refusals, and the failures that were tolerated

    [[nodiscard]] double mean_load() const { return busy / elapsed; }
  };

  void follow(const reading& next, double served, double load, seconds round);
  void note_refusals(double refusals, double load, bool by_rate, const context& shared);
  [[nodiscard]] bool episode_is_over(seconds round) const;
  void open(double load);
  void lift();
  void end_episode(double load, bool by_rate, const context& shared);
  void settle_below(const context& shared);
  void review(const episode& last, const context& shared);

  tolerance tolerance_;
  brake brake_;
  episode episode_;
  std::optional<episode> previous_;  // until it has been reviewed
  trial trial_;
  double failures_ = 0;  // in the last reading
  seconds unit_{0};
  seconds idle_for_{0};
  bool blind_ = true;  // nothing has succeeded yet

  double level_ = none;
  double base_ = none;       // the level when the episode began
  double first_level_ = 0;   // before any refusal
  double rate_ = 0;          // as a load; 0 until an episode has measured it
  double dash_ = 0;          // successes that may still come at `first_level_`
  double dashed_after_ = 0;  // an episode that served so many
  double margin_ = 0;
  double strikes_ = 0;   // surges in a row that came below the rate
  double patience_ = 1;  // successes until the level is back at the rate
};

}  // namespace flyball::detail

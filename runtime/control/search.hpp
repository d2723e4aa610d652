// The five states of TCC: which size to measure next, and where to settle. docs/controller.md has
// the diagram. Emergencies (failures, silence) are the controller's business, not the search's.
//
//   search.cpp          what all states share      search_cycle.cpp    base, add, max, remove
//   search_steady.cpp   the steady state           search_in_step.cpp  cycles aligned to epochs
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

#include <flyball/decision.hpp>
#include <flyball/learned_state.hpp>
#include <flyball/tuning.hpp>

#include "control/change_detector.hpp"
#include "control/curve.hpp"
#include "control/headroom.hpp"
#include "control/judge.hpp"
#include "control/ledger.hpp"

namespace flyball::detail {

[[nodiscard]] inline double real(std::size_t size) { return static_cast<double>(size); }

// Each call that returns a decision has made it; the caller fills in the time and the old limit.
class search {
 public:
  search(const tuning& parameters, const headroom& room);

  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] control_state state() const { return state_; }
  [[nodiscard]] headroom& room() { return room_; }
  [[nodiscard]] const headroom& room() const { return room_; }
  [[nodiscard]] const std::optional<learned_state>& learned() const { return learned_; }

  // The size to return to, while a larger one is on trial.
  [[nodiscard]] std::optional<std::size_t> retreat() const;
  // What throughput and failures should look like: at retreat() or else here.
  [[nodiscard]] const measurement& baseline() const;

  // Forgets the curve and starts a cycle at `size`, by doubling if it is likely far too small.
  decision restart(std::size_t size, decision_reason why, bool doubling);
  // Undoes the step on trial, which did harm at `level` threads.
  decision undo_step(std::size_t level, decision_reason why);

  // Every observation under a backlog, and then the batch that it closed, if any.
  void spend(const observation& seen);
  [[nodiscard]] std::optional<decision> add(const batch& next, moment now);

 private:
  using step = std::optional<decision>;

  // Why the search has left the steady state.
  enum class errand : std::uint8_t {
    survey,  // the system is new or has changed
    cycle,   // the period is over
    peek,    // one step up
    review,  // the remove-thread state once more, on what is already measured
  };

  [[nodiscard]] decision enter_base(std::size_t from, double cut, decision_reason why);
  [[nodiscard]] step in_base();
  [[nodiscard]] decision enter_add_thread(std::size_t from, decision_reason why);
  [[nodiscard]] step in_add_thread();
  [[nodiscard]] decision after_unpaid_step();
  [[nodiscard]] bool scales_fully() const;
  [[nodiscard]] bool base_was_saturated() const;
  [[nodiscard]] step in_max();
  [[nodiscard]] decision enter_remove_thread();
  [[nodiscard]] bool one_too_many() const;
  [[nodiscard]] decision next_removal(decision_reason why);
  [[nodiscard]] step in_remove_thread();

  [[nodiscard]] decision enter_steady(std::size_t size, decision_reason why);
  [[nodiscard]] step in_steady(change noticed);
  [[nodiscard]] step peek();
  [[nodiscard]] step review();

  void read_clock(moment now);
  [[nodiscard]] step await_epoch(change noticed);
  [[nodiscard]] step start_alone();
  [[nodiscard]] decision begin_in_step(std::size_t from, decision_reason why);
  [[nodiscard]] decision cut_in_step(std::size_t from, decision_reason why);
  [[nodiscard]] step in_step();

  // Compares two sizes, and notes the figures for the next decision if there is a verdict.
  [[nodiscard]] verdict compare(std::size_t smaller, std::size_t larger, double needed_gain,
                                rigour wanted);
  [[nodiscard]] double lean(std::size_t smaller, rigour wanted) const;
  [[nodiscard]] bool step_raised_failures() const;
  [[nodiscard]] std::size_t cut_from(std::size_t size, double cut) const;
  [[nodiscard]] std::size_t step_from(std::size_t size) const;
  [[nodiscard]] double scaled_gain(std::size_t smaller, std::size_t larger) const;
  [[nodiscard]] double step_gain() const;
  // Of two sizes under comparison, the one to measure now.
  [[nodiscard]] std::size_t neediest(std::size_t smaller, std::size_t larger) const;
  [[nodiscard]] step keep_measuring(std::size_t smaller, std::size_t larger);
  [[nodiscard]] decision move(control_state state, std::size_t size, decision_reason why);

  [[nodiscard]] bool adaptive() const { return tuning_.rules == rule_set::adaptive; }
  [[nodiscard]] bool aligned() const { return tuning_.epoch > seconds(0); }

  tuning tuning_;
  judge judge_;
  headroom room_;
  curve curve_;
  ledger ledger_;
  change_detector detector_;
  decision evidence_;
  std::optional<learned_state> learned_;

  control_state state_ = control_state::base;
  errand errand_ = errand::survey;
  std::size_t size_ = 1;
  // The two sizes under comparison; in remove_thread, the largest known to lose too much and the
  // smallest known to keep enough.
  std::size_t low_ = 1;
  std::size_t high_ = 1;
  std::size_t paid_ = 1;       // the largest size that growth was shown to pay for
  std::size_t top_ = 0;        // where growth stopped paying; 0 if it was blocked before that
  std::size_t peak_ = 1;       // in remove_thread
  std::size_t candidate_ = 1;  // in remove_thread
  bool doubling_ = false;
  bool gentle_wall_ = false;  // touching it last time cost next to nothing
  int flat_cuts_ = 0;         // in a row, that lost next to nothing

  // Time under a backlog since the last whole cycle.
  seconds rested_{0};
  seconds peeked_at_{0};
  seconds period_{0};

  // Under tuning::epoch.
  std::optional<std::int64_t> slot_;
  std::optional<std::int64_t> epoch_began_;
  bool new_slot_ = false;
  bool woken_ = false;
  std::int64_t rounds_left_ = 0;  // above zero while in step
};

}  // namespace flyball::detail

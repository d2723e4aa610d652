// The five states of TCC: which load to measure next, and where to settle.
//
//   load    __                   ____
//         _|  |______      _____|    |______
//       _|           |____|       step      |_________
//     _|              cut
//     climb   |   base    | add | max|remove| steady
//
// search.cpp has the climb, the steady state and what interrupts them, and search_cycle.cpp the
// probes. Each call that returns a decision has made it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <optional>

#include "control/agenda.hpp"
#include "control/change_detector.hpp"
#include "control/climb.hpp"
#include "control/crowding.hpp"
#include "control/knee_estimate.hpp"
#include "control/probe.hpp"
#include "control/rules.hpp"

namespace flyball::detail {

class search {
 public:
  search(context& shared, const controller_options& options);

  [[nodiscard]] std::size_t load() const { return load_; }
  [[nodiscard]] control_state state() const;
  [[nodiscard]] const std::optional<learned_state>& learned() const { return learned_; }

  [[nodiscard]] std::optional<decision> observe(const reading& next);
  // In its place while refusals keep the load below load().
  [[nodiscard]] std::optional<decision> observe_capped(const reading& next, bool refused);
  [[nodiscard]] std::optional<decision> bounds_moved();
  // New work has been let run at this load.
  void adopt(std::size_t load);

 private:
  using step = std::optional<decision>;
  enum class phase : std::uint8_t { climbing, before, cut, between, step_up, after, resting };

  // The latest steps up, which together paid nearly in full.
  struct paid_run {
    [[nodiscard]] bool goes_on(double step, double slower) const {
      return slowdown + slower < constants::nearly_in_full * (size + step);
    }

    double size = 0;
    double slowdown = 0;
  };

  void track_demand(const observation& seen);
  [[nodiscard]] step follow_processor();
  [[nodiscard]] step follow_changes(const reading& next);
  [[nodiscard]] decision start_climb(std::size_t from, double carried, decision_reason why);
  [[nodiscard]] step in_climb(const reading& next);
  [[nodiscard]] decision end_climb();
  [[nodiscard]] decision rest(std::size_t load, decision_reason why);
  [[nodiscard]] step at_rest(const reading& next);
  [[nodiscard]] decision go(phase next, std::size_t load, decision_reason why);

  [[nodiscard]] decision start_survey(std::size_t home, const plan& probes);
  [[nodiscard]] decision start_cut(decision_reason why);
  [[nodiscard]] decision start_step(decision_reason why);
  [[nodiscard]] step in_cycle(const reading& next);
  [[nodiscard]] bool is_newcomer() const;
  [[nodiscard]] step join_others();
  [[nodiscard]] bool visit_is_over(moment now) const;
  [[nodiscard]] decision after_first_visit();
  [[nodiscard]] decision after_cut();
  [[nodiscard]] decision judge_cut();
  [[nodiscard]] decision judge_step();
  [[nodiscard]] slowdown compare();
  void note_evidence(const slowdown& found);
  [[nodiscard]] decision conclude(std::size_t highest, decision_reason why);

  // The logarithm of the larger load over the smaller.
  [[nodiscard]] double probe_size() const;
  // The slowdown beyond which the larger load did harm.
  [[nodiscard]] double harmful() const;
  [[nodiscard]] bool room_below_wall(std::size_t load) const;
  [[nodiscard]] std::size_t step_load() const;
  [[nodiscard]] const tuning& given() const { return shared_->parameters; }
  [[nodiscard]] const bounds& room() const { return shared_->room; }
  [[nodiscard]] meter& estimates() const { return shared_->estimates; }

  context* shared_;
  agenda agenda_;
  knee_estimate knee_;
  climb climb_;
  change_detector detector_;
  comparison comparison_;
  crowding crowding_;
  std::optional<learned_state> learned_;

  phase phase_ = phase::climbing;
  std::size_t load_;
  std::size_t home_;      // the load between probes
  std::size_t most_;      // the upper bound, as last seen
  std::size_t wall_ = 0;  // the smallest load known to do harm
  double demand_ = 1;     // the share of recent tasks that met a full limit
  double demand_count_ = 0;
  bool computing_ = false;
  bool used_processor_ = false;  // at the last look
  bool has_computed_ = false;
  bool awaits_round_ = false;   // of tasks begun in this climb
  bool waits_out_cut_ = false;  // of other instances, whose room it must not climb into
  seconds since_climb_{0};
  bool owes_survey_ = false;  // one was cut short
  bool cuts_deep_ = false;
  double last_cut_ = 0;  // the latest cuts' slowdown as a share of their size
  paid_run run_;

  plan plan_;
  std::size_t probed_ = 0;
  measurement before_;
  measurement probe_;
  visit visit_;
  decision evidence_;
  std::deque<batch> recent_;  // a slot's worth, at rest
};

}  // namespace flyball::detail

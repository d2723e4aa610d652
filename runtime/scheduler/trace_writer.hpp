// The decision trace, in JSON Lines. docs/observability.md gives the format.
#pragma once

#include <cstddef>
#include <filesystem>
#include <string>
#include <vector>

#include <flyball/destination.hpp>
#include <flyball/observation.hpp>

#include "support/files.hpp"

namespace flyball::detail {

class scheduler;

class trace_writer {
 public:
  // Moments count from the Unix epoch.
  trace_writer(scheduler& owner, moment now);

  // `seen` is the pool's own work, to which this adds that of its destinations.
  // A failed write ends the trace with a warning: it must not stop the work.
  void add(moment now, const observation& seen, std::size_t limit, control_state state,
           const std::vector<decision>& decisions);
  void finish(moment now);
  // Until the next add(), when the tuner has no reason of its own to look.
  [[nodiscard]] seconds longest_rest(moment now) const;

 private:
  // Decisions of destinations: enough for their first climbs, and then some 50 MB a day at most.
  static constexpr double decisions_at_once = 1000;
  static constexpr double decisions_per_second = 2;

  [[nodiscard]] std::string take_sample(moment now);
  // Each returns lines for the trace.
  [[nodiscard]] std::string survey_destinations(moment now, bool last);
  [[nodiscard]] std::string take_decisions(const std::vector<destination_stats>& busiest,
                                           moment now);
  [[nodiscard]] std::string list(const std::vector<destination_stats>& busiest, moment now);
  void write(const std::string& lines);

  scheduler* owner_;
  std::filesystem::path path_;
  descriptor file_;
  moment start_;
  observation sample_;
  seconds limit_time_{0};
  control_state state_ = control_state::base;
  bool has_own_tasks_ = false;  // one without a destination has ended

  observation destined_;  // the destinations' part of the sample
  std::vector<destination_stats> surveyed_;
  moment surveyed_at_{0};
  std::size_t destined_limit_ = 0;
  std::vector<destination_stats> listed_;
  moment listed_at_{0};
  double decisions_left_ = decisions_at_once;
};

}  // namespace flyball::detail

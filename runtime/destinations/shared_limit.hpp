// One tuned limit on several destinations together, in case they share a bottleneck.
//
// It always covers the narrow ones: none can go below one task, so enough of them swamp anything.
// Wide ones are left to their own limits, as a sum over unlike hosts is hard to tune. But once all
// their work together is far slower than it was unloaded, they are coupled, and it covers them too.
// That is only a suspicion. The controller checks it against throughput, and they are let go again
// once it has stopped holding any back, or has found that most of the old load paid.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

#include <boost/intrusive/list.hpp>

#include "destinations/destination_entry.hpp"

namespace flyball::detail {

class shared_limit {
 public:
  shared_limit(const tuning& parameters, std::size_t first, moment wall_offset);

  void set_least(std::size_t least);

  [[nodiscard]] bool covers(const destination_entry& one, clock::time_point now) const;
  [[nodiscard]] bool has_room() const { return tuned_.running() < tuned_.control().limit(); }
  [[nodiscard]] clock::time_point next_look() const { return tuned_.next_look(); }
  // `wanted` says that work which it covers is ready to start.
  void look_if_due(bool wanted, clock::time_point now);

  // For work that it covers. leave() returns false if the work had been written off as stuck.
  void enter(destination_entry& one, clock::time_point now);
  bool leave(destination_entry& one, clock::time_point now);
  void record(outcome result, seconds duration, double weight, clock::time_point now);
  // For each success of any destination, while `running` tasks ran in all.
  void note_success(destination_entry& one, seconds duration, std::size_t running,
                    clock::time_point now);

 private:
  // About two rounds of successes.
  struct window {
    std::size_t count = 0;
    seconds time{0};
    seconds unloaded{0};
    std::size_t destinations = 0;
    std::size_t queuing = 0;  // of those
  };

  [[nodiscard]] tuned_limit fresh(std::size_t first, std::optional<learned_state> start) const;
  void set_share(destination_entry& one, std::size_t share, clock::time_point now);

  tuning parameters_;
  moment wall_offset_;
  std::size_t least_ = 1;
  tuned_limit tuned_;
  // From the one that has been silent for longest.
  destination_entry::list_by<&destination_entry::in_shared> sharers_;
  std::uint64_t successes_ = 0;

  window open_;
  std::uint64_t windows_ = 1;
  bool all_queued_ = false;            // in the last window
  double inflation_ = 1;               // in the last window
  double usual_ = 1;                   // when they were last let go
  seconds quickest_ = seconds::max();  // the least mean duration of a window
  bool coupled_ = false;
  std::size_t refuted_at_ = 0;
  clock::time_point held_back_at_;
};

}  // namespace flyball::detail

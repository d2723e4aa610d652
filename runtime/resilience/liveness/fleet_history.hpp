// What has been seen of a set of nodes, and the lifetimes to expect of them. A pure policy. Nodes
// are small numbers of the caller's choice; one that is new or forgotten counts as down.
#pragma once

#include <cstddef>
#include <memory>

#include <flyball/detail/pinned.hpp>
#include <flyball/probe_plan.hpp>

namespace flyball::detail {

class fleet_history : pinned {
 public:
  fleet_history() = default;
  virtual ~fleet_history() = default;

  // Introduces a node, or reuses its number for another.
  virtual void reset(std::size_t node, seconds now) = 0;
  // Only a change of state counts. Times never go back.
  virtual void observe(std::size_t node, bool up, seconds now) = 0;
  // Above 0 and finite.
  [[nodiscard]] virtual seconds lifetime(std::size_t node, seconds now) const = 0;
};

// The paper's three estimators (session_averages.cpp), and ours (decayed_rates.cpp).
[[nodiscard]] std::unique_ptr<fleet_history> make_session_averages(lifetime_estimator kind);
[[nodiscard]] std::unique_ptr<fleet_history> make_decayed_rates();

[[nodiscard]] inline std::unique_ptr<fleet_history> make_history(lifetime_estimator kind) {
  return kind == lifetime_estimator::decayed_rate ? make_decayed_rates()
                                                  : make_session_averages(kind);
}

// The fleet's time up for each failure, counting the sessions under way.
class fleet_mean {
 public:
  void came_up(seconds now) { count(now, 1); }
  void left(seconds now) { count(now, -1); }
  void failed(seconds now) {
    left(now);
    ++failures_;
  }
  // As if one more failure were about to happen, so that there always is an answer.
  [[nodiscard]] seconds lifetime(seconds now) const {
    constexpr seconds least(1e-3);
    return least + (time_up_ + up_ * (now - counted_until_)) / (failures_ + 1);
  }

 private:
  void count(seconds now, double change) {
    time_up_ += up_ * (now - counted_until_);
    counted_until_ = now;
    up_ += change;
  }

  seconds time_up_{0};
  seconds counted_until_{0};
  double up_ = 0;
  double failures_ = 0;
};

}  // namespace flyball::detail

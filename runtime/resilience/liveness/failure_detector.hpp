// Which node to ping when, and when to give it up. A pure policy; not thread-safe. Its owner calls
// advance() at next_wake(), sends what take_ping() gives, and passes on what take_report() gives.
//
// Under a budget each node has its share of the pings, and every ping puts its next probe off by
// that much. So losses and outages that the plan did not expect cannot overspend.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <limits>
#include <memory>
#include <optional>
#include <queue>
#include <string>
#include <unordered_map>
#include <utility>
#include <vector>

#include <flyball/liveness.hpp>

#include "resilience/liveness/fleet_history.hpp"
#include "resilience/liveness/probe_rules.hpp"
#include "resilience/liveness/running_clock.hpp"

namespace flyball::detail {

struct ping {
  std::string node;
  std::uint64_t sequence = 0;
};

struct liveness_report {
  std::string node;
  bool up = false;
};

class failure_detector {
 public:
  // Uses `probing`, `estimator` and `replan_interval`.
  explicit failure_detector(const liveness_options& options);

  // As in liveness_monitor.
  bool add(const std::string& name, moment now, bool up = true);
  bool remove(const std::string& name, moment now);
  void answer(const std::string& name, std::uint64_t sequence, moment now);
  void alive(const std::string& name, moment now);
  [[nodiscard]] std::optional<node_status> status(const std::string& name) const;
  [[nodiscard]] const liveness_stats& stats() const { return stats_; }

  void advance(moment now);
  // Any call that takes a moment may bring it forward. Empty while there is nothing to do.
  [[nodiscard]] std::optional<moment> next_wake() const { return clock_.next_wake(); }

  // A ping's timeout starts when it is taken, however long it has waited for that.
  [[nodiscard]] bool may_have_ping() const { return !line_.empty(); }
  [[nodiscard]] std::optional<ping> take_ping(moment now);
  // The ping could not be sent, through no fault of the node: its probe ends without a verdict.
  void withdraw(const ping& unsent, moment now);
  [[nodiscard]] bool has_report() const { return !reports_.empty(); }
  [[nodiscard]] std::optional<liveness_report> take_report();

 private:
  static constexpr seconds never{std::numeric_limits<double>::infinity()};

  enum class phase : std::uint8_t {
    absent,     // a free place, or a node that has left a dynamic set and is remembered
    unplanned,  // added since the last plan
    resting,
    in_line,  // for take_ping()
    awaited,
  };

  struct node {
    std::string name;
    phase now = phase::absent;
    node_status status;
    seconds ping_cost{0};        // how far a ping puts the next probe off
    seconds due{0};              // the next probe, if the worst-case bound does not come first
    seconds checked_at{0};       // what that bound counts from
    seconds booked_for = never;  // its one entry in the agenda that counts

    // The probe under way.
    int pings = 0;
    std::uint64_t first_sequence = 0;
    std::uint64_t last_sequence = 0;
    seconds deadline{0};
    std::optional<std::uint64_t> pauses_at_sending;
  };
  using entry = std::pair<seconds, std::size_t>;

  [[nodiscard]] std::optional<std::size_t> find(const std::string& name) const;
  [[nodiscard]] std::optional<std::size_t> find_asked(const std::string& name,
                                                      std::uint64_t sequence) const;
  [[nodiscard]] seconds next_step(const node& one) const;
  void enter(std::size_t id, phase next);
  void book(std::size_t id);
  void step(std::size_t id, seconds time);
  void conclude(std::size_t id, bool up, seconds time);
  void leave(std::size_t id);
  void forget(std::size_t id, seconds time);
  void want_plan();
  void replan(seconds time);

  probe_rules rules_;
  bool on_budget_;
  seconds replan_interval_;
  running_clock clock_;
  std::unique_ptr<fleet_history> history_;

  std::vector<node> nodes_;
  std::unordered_map<std::string, std::size_t> ids_;
  std::vector<std::size_t> free_ids_;
  // Those that left a dynamic set, oldest first, each with its last sequence number then.
  std::deque<std::pair<std::size_t, std::uint64_t>> departed_;

  std::priority_queue<entry, std::vector<entry>, std::greater<>> agenda_;
  std::deque<std::size_t> line_;
  std::vector<bool> lined_up_;  // by node; an entry outlasts the phase, and is not made twice
  std::deque<liveness_report> reports_;
  std::size_t awaited_ = 0;

  // So many are down that the budget and the worst-case bound leave them one ping to a probe.
  bool thrifty_ = false;
  seconds planned_at_ = -never;
  seconds replan_at_ = never;
  double last_offset_ = 0;
  liveness_stats stats_;
};

}  // namespace flyball::detail

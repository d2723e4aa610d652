// Checked probe options, what follows from them for any set of nodes, and the planner itself.
#pragma once

#include <cstddef>
#include <limits>
#include <span>

#include <flyball/probe_plan.hpp>

namespace flyball::detail {

class probe_rules {
 public:
  // Throws std::invalid_argument for a bad option, or a goal that no set of nodes could meet.
  explicit probe_rules(const probe_options& options);

  [[nodiscard]] const probe_options& options() const { return options_; }
  [[nodiscard]] int pings_per_probe() const { return pings_; }
  // Eq. 7.
  [[nodiscard]] double pings_while_up() const { return pings_while_up_; }
  // r Delta, which is also the shortest period.
  [[nodiscard]] seconds probe_time() const { return pings_ * options_.ping_timeout; }
  // Infinite without a worst-case bound.
  [[nodiscard]] seconds longest_period() const;

  // Whether the budget can keep the worst-case bound, if one probe of every node takes `pings`.
  [[nodiscard]] bool affords(double pings) const;
  // Throws std::invalid_argument if not, saying what is possible.
  void require_affordable(std::size_t nodes, double pings) const;
  // Where the budget and the worst-case bound conflict, the bound wins.
  [[nodiscard]] probe_plan plan(std::span<const node_profile> nodes) const;

 private:
  probe_options options_;
  int pings_;
  double pings_while_up_;
};

// A monitor knows which nodes are down, and so needs no estimate of their recovery time.
[[nodiscard]] inline node_profile known_profile(seconds lifetime, bool up) {
  return {lifetime, seconds(up ? 0 : std::numeric_limits<double>::infinity())};
}

}  // namespace flyball::detail

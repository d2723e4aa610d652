// An availability trace: when each node was up and when it was down.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include <flyball/time.hpp>

#include "command.hpp"

namespace flyball::cli {

enum class node_state : std::uint8_t { unobserved, up, down };

struct state_change {
  seconds at;  // since the trace began
  std::size_t node;
  node_state state;
};

struct availability {
  std::size_t nodes = 0;
  std::size_t failures = 0;  // changes from up to down
  seconds time_up{0};        // of all nodes together
  seconds time_down{0};
  std::vector<state_change> changes;  // in order of time; each node ends unobserved

  [[nodiscard]] seconds length() const { return changes.back().at; }
};

// From the table that TRACE names. Throws naming the cause, and the line if there is one.
[[nodiscard]] availability read_availability(const arguments& given);

}  // namespace flyball::cli

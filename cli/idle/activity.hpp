// An activity trace: when each client used its resource.
#pragma once

#include <vector>

#include <flyball/time.hpp>

#include "command.hpp"

namespace flyball::cli {

struct activity {
  std::vector<std::vector<seconds>> clients;  // each one's uses in order, since the trace began
  seconds length{0};
};

// From the table or access log that TRACE names. Throws naming the cause, and the line if there is
// one.
[[nodiscard]] activity read_activity(const arguments& given);

}  // namespace flyball::cli

// The options of flyball xargs that name a queue.
#pragma once

#include <vector>

#include "command.hpp"
#include "xargs/settings.hpp"

namespace flyball::cli {

[[nodiscard]] std::vector<parameter> queue_parameters();
// Throws std::invalid_argument naming an option that is bad, missing or out of place.
void read_queue(const arguments& given, xargs::settings& asked);

}  // namespace flyball::cli

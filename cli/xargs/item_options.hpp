// The options that say how input becomes items, and how items become command lines.
#pragma once

#include <vector>

#include "command.hpp"
#include "xargs/settings.hpp"

namespace flyball::cli {

[[nodiscard]] std::vector<parameter> item_parameters();
// Throws std::invalid_argument.
void read_items(const arguments& given, xargs::settings& asked);

}  // namespace flyball::cli

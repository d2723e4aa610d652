// Puts items into the user's command. They become arguments as they are: nothing is split,
// unquoted or expanded.
#pragma once

#include <string>
#include <vector>

#include "xargs/job.hpp"
#include "xargs/settings.hpp"

namespace flyball::xargs {

// A word with the marker is repeated for each item. If no word has it, the items are appended.
[[nodiscard]] std::vector<std::string> command_for(const settings& asked, const job& one);

// As a shell would need it, for people to read.
[[nodiscard]] std::string shell_text(const std::vector<std::string>& words);

}  // namespace flyball::xargs

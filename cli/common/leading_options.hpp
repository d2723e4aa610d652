// The options of a subcommand that takes a command, read as getopt_long() reads them.
#pragma once

#include <string>
#include <vector>

#include "command.hpp"

namespace flyball::cli {

// `words` begins with the subcommand's name. Options end at the first other word, or at "--"; the
// rest is given as "COMMAND". An option that is not known is given as "UNKNOWN", and one that lacks
// its value as "INCOMPLETE".
[[nodiscard]] arguments read_leading_options(std::vector<parameter> options,
                                             std::vector<std::string> words);

}  // namespace flyball::cli

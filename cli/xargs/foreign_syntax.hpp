// What people bring from other tools, and which would do something else here.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "command.hpp"

namespace flyball::xargs {

// Each throws std::invalid_argument, naming what it has found.
void refuse_foreign_options(const cli::arguments& given);
// Returns a marker that may be meant as text, and so is not refused.
[[nodiscard]] std::optional<std::string> refuse_foreign_markers(
    const std::vector<std::string>& command, bool has_list);
void refuse_foreign_lists(const std::vector<std::string>& command,
                          const std::vector<std::string>& listed);

// Whether the word is a program, a script or the like, of which the command takes only one.
[[nodiscard]] bool is_script(const std::vector<std::string>& command, std::size_t word);
// Whether it runs a script that may well look at its first argument only.
[[nodiscard]] bool may_ignore_arguments(const std::vector<std::string>& command);

}  // namespace flyball::xargs

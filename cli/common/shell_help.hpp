// The man page and the bash completion, made from the subcommands' descriptions.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "command.hpp"

namespace flyball::cli {

[[nodiscard]] std::string man_page(std::string_view summary, const std::vector<command>& commands);
[[nodiscard]] std::string bash_completion(const std::vector<command>& commands);

}  // namespace flyball::cli

// Which destination an item goes to. Items without one share the empty key.
#pragma once

#include <functional>
#include <string>
#include <string_view>

namespace flyball::xargs {

// Keys fit a flyball::destination: a longer one keeps its beginning, and a hash of all of it.
using key_finder = std::function<std::string(const std::string& item)>;

// HOST:PORT for a URL or HOST:PORT, and HOST for [USER@]HOST[:PATH].
[[nodiscard]] std::string host_key(std::string_view item);

// What the first group of a POSIX extended regular expression matches, or else all of it. Throws
// std::invalid_argument naming `what` for a bad pattern.
[[nodiscard]] key_finder pattern_key(std::string_view what, const std::string& pattern);

}  // namespace flyball::xargs

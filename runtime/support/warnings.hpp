// Where an adapter's warnings go.
#pragma once

#include <functional>
#include <iostream>
#include <string>
#include <string_view>

namespace flyball::detail {

using warning_sink = std::function<void(std::string_view)>;

// The given one, or standard error.
[[nodiscard]] inline warning_sink or_standard_error(warning_sink given) {
  if (given) return given;
  return [](std::string_view message) { std::cerr << std::string(message) + "\n"; };
}

}  // namespace flyball::detail

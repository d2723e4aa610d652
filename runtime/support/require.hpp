// Argument checks.
#pragma once

#include <stdexcept>
#include <string>

namespace flyball::detail {

inline void require(bool holds, const char* rule) {
  if (!holds) throw std::invalid_argument(std::string("flyball: ") + rule);
}

}  // namespace flyball::detail

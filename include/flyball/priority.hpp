// Which queued task goes first. None starves: while lower ones wait, one normal task runs after
// every 16 high ones, and one low task after every 64 others.
#pragma once

#include <cstdint>

namespace flyball {

enum class priority : std::uint8_t { high, normal, low };

}  // namespace flyball

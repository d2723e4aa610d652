// The units of time that flyball's policies speak. Any std::chrono duration converts to `seconds`.
#pragma once

#include <chrono>

namespace flyball {

// A length of time.
using seconds = std::chrono::duration<double>;

// A moment, as the time since an origin of the caller's choice. Policies read no clock: they are
// told the moment, so they run alike in real and in virtual time.
using moment = std::chrono::nanoseconds;

}  // namespace flyball

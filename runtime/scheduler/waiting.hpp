// How a thread waits for work of a pool, so that no wait can hang for want of a thread.
//
//   an outside thread      sleeps
//   a task of that pool    runs the awaited work itself, when the limit gives it a turn, and
//                          otherwise sleeps outside the limit
//   a task of another      sleeps in its slot, as that pool is its bottleneck; see foreign_wait.hpp
#pragma once

#include <flyball/detail/awaited.hpp>

#include "scheduler/spin.hpp"

namespace flyball::detail {

class scheduler;

// Returns whether it is over. Only a wait without a deadline runs work.
bool await(scheduler& target, awaited& what, clock::time_point deadline = clock::time_point::max());

}  // namespace flyball::detail

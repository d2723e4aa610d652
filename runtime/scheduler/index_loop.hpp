// for_each over a random-access range, without a queue entry per item.
//
// One runner task is always queued while items are left. A runner claims a span of indices, queues
// its successor and works through the span, counting each item as a task. Spans hold one item
// unless items are tiny, and once none are left runners join the open ones, so no item waits
// behind a blocked one.
#pragma once

#include <cstddef>

#include <flyball/detail/group_core.hpp>

namespace flyball::detail {

// Returns when `group` has no runner left. Errors are left in the group.
void run_index_loop(group_state& group, std::size_t count, indexed_body body);

}  // namespace flyball::detail

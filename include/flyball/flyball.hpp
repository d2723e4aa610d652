// The core of flyball: the pool, its futures and groups, streams, the controller and the limiter.
#pragma once

#include <flyball/channel.hpp>     // IWYU pragma: export
#include <flyball/controller.hpp>  // IWYU pragma: export
#include <flyball/limiter.hpp>     // IWYU pragma: export
#include <flyball/lines.hpp>       // IWYU pragma: export
#include <flyball/per_worker.hpp>  // IWYU pragma: export
#include <flyball/pool.hpp>        // IWYU pragma: export
#include <flyball/stream.hpp>      // IWYU pragma: export
#include <flyball/task_group.hpp>  // IWYU pragma: export
#include <flyball/this_task.hpp>   // IWYU pragma: export
#include <flyball/when.hpp>        // IWYU pragma: export

// The core of flyball: the pool, its futures and groups, the controller and the limiter.
#pragma once

#include <flyball/controller.hpp>  // IWYU pragma: export
#include <flyball/limiter.hpp>     // IWYU pragma: export
#include <flyball/pool.hpp>        // IWYU pragma: export
#include <flyball/task_group.hpp>  // IWYU pragma: export
#include <flyball/this_task.hpp>   // IWYU pragma: export

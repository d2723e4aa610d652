// The exceptions that are flyball's own. Bad arguments throw std::invalid_argument, and calls that
// could only deadlock throw std::logic_error.
#pragma once

#include <stdexcept>

namespace flyball {

// The pool has been shut down; the task was not accepted and will never run.
class pool_closed : public std::runtime_error {
 public:
  pool_closed() : std::runtime_error("flyball: the pool is shut down") {}
};

// Work that was accepted was cancelled before it started, or was cut short.
class task_cancelled : public std::runtime_error {
 public:
  task_cancelled() : std::runtime_error("flyball: the task was cancelled") {}
};

// Stands for the error of an attempt that called this_task::fail(), bad_item() or overloaded().
class task_failed : public std::runtime_error {
 public:
  task_failed() : std::runtime_error("flyball: the task reported a failure") {}
};

// No attempt of a restarter's or a replica set's call succeeded in time.
class deadline_exceeded : public std::runtime_error {
 public:
  deadline_exceeded() : std::runtime_error("flyball: the deadline has passed") {}
};

// Every replica of a replica_set is marked down.
class no_replica : public std::runtime_error {
 public:
  no_replica() : std::runtime_error("flyball: every replica is marked down") {}
};

}  // namespace flyball

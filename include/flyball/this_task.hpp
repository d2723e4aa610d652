// What a running task can tell its pool, and ask it. Outside a task these calls do nothing.
//
//   pool.post([&] {
//     const reply got = fetch(url);
//     if (got.status == 429) flyball::this_task::overloaded(got.retry_after);
//     else if (got.status != 200) flyball::this_task::fail();
//   });
#pragma once

#include <stop_token>

#include <flyball/time.hpp>

namespace flyball {

namespace this_task {

// This task is no success, as if it had thrown, but there is no error to deliver.
void fail() noexcept;

// It failed through the item's own fault (a malformed record, a missing page), which says nothing
// about the load. It is counted, retried and reported like any failure, but the pool tunes as if it
// had succeeded. The hint outlasts fail() and an exception; overloaded() overrides it.
void bad_item() noexcept;

// It failed because the service is overloaded. The pool backs off without waiting for statistics,
// and from this call on starts no task for `retry_after` (an hour at most).
void overloaded(seconds retry_after = seconds(0)) noexcept;

// This task is worth `weight` (bytes, rows) instead of 1, so that throughput counts work. A
// negative or non-finite weight is ignored.
void set_weight(double weight) noexcept;

// Stop is requested when the pool, or the task's group, stream or call, is cancelled, or the
// task that has begun this one and waits for it.
[[nodiscard]] std::stop_token stop_token() noexcept;

}  // namespace this_task

// Declares that the task is about to wait for other tasks of its pool. Until the scope ends it does
// not count against the limit, and another thread takes its place at once if `max_threads` allows.
// Do not use it around calls to the bottleneck: those are what the limit is for.
class blocking_scope {
 public:
  blocking_scope();
  blocking_scope(const blocking_scope&) = delete;
  blocking_scope(blocking_scope&&) = delete;
  blocking_scope& operator=(const blocking_scope&) = delete;
  blocking_scope& operator=(blocking_scope&&) = delete;
  ~blocking_scope();
};

}  // namespace flyball

// What goes into the controller: totals over one short interval.
#pragma once

#include <cmath>
#include <cstdint>

#include <flyball/time.hpp>

namespace flyball {

enum class outcome : std::uint8_t {
  success,
  failure,     // no success, for any reason
  overloaded,  // a failure for which the service blamed its load
  bad_item,    // a failure that is the item's own fault, which the controller takes as work done
};

// Only `elapsed`, `busy`, `succeeded` and `work` are needed; the rest makes decisions faster.
// record() keeps the fields about ended tasks consistent.
struct observation {
  seconds elapsed{0};
  // Running tasks integrated over the interval: `limit * elapsed` under a backlog. Clearly less
  // means that input ran out, and that the limit was not what held the tasks back.
  seconds busy{0};
  // Processor time that the tasks used, if known.
  seconds cpu{0};

  std::uint64_t succeeded = 0;
  std::uint64_t failed = 0;  // includes `overloaded`
  std::uint64_t overloaded = 0;
  double work = 0;          // the successes' weights; throughput is work over time
  seconds success_time{0};  // the successes' durations
  seconds failure_time{0};  // the failures' durations
  double root_time = 0;     // square roots of the successes' seconds: a robust spread
  seconds retry_after{0};   // the longest pause that the service asked for
  // Included in `succeeded`, `work`, `success_time` and `root_time`, and not in `failed`.
  std::uint64_t bad_items = 0;
  // The successes that took under `instant`, such as cache hits, and their part of `work`. Among
  // far slower tasks they are only noise.
  std::uint64_t instants = 0;
  double instant_work = 0;
  static constexpr seconds instant{100e-6};
  // Those of `failed` that the caller knows were turned away, however long that took, such as
  // logins beyond a limit on connections.
  std::uint64_t refused = 0;

  // Adds one task that ended in the interval.
  void record(outcome result, seconds duration, double weight = 1) {
    if (result == outcome::success || result == outcome::bad_item) {
      ++succeeded;
      bad_items += result == outcome::bad_item ? 1 : 0;
      work += weight;
      instants += duration < instant ? 1U : 0U;
      instant_work += duration < instant ? weight : 0;
      success_time += duration;
      root_time += std::sqrt(duration.count());
    } else {
      ++failed;
      overloaded += result == outcome::overloaded ? 1 : 0;
      failure_time += duration;
    }
  }

  [[nodiscard]] std::uint64_t ended() const { return succeeded + failed; }

  // Extends this interval by the next one.
  observation& operator+=(const observation& next) {
    elapsed += next.elapsed;
    busy += next.busy;
    cpu += next.cpu;
    succeeded += next.succeeded;
    failed += next.failed;
    overloaded += next.overloaded;
    work += next.work;
    success_time += next.success_time;
    failure_time += next.failure_time;
    root_time += next.root_time;
    if (next.retry_after > retry_after) retry_after = next.retry_after;
    bad_items += next.bad_items;
    instants += next.instants;
    refused += next.refused;
    instant_work += next.instant_work;
    return *this;
  }
};

}  // namespace flyball

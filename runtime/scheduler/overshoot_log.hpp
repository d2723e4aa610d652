// When a pool's failures were of its own making: all went well, the controller let the load rise
// too far, and then it took the failures for refusals and lowered the load. Reads no clock.
#pragma once

#include <cstdint>
#include <deque>
#include <mutex>
#include <optional>

#include <flyball/observation.hpp>

#include "scheduler/spin.hpp"

namespace flyball::detail {

// Thread-safe.
class overshoot_log {
 public:
  enum class blame : std::uint8_t { no, perhaps, yes };

  // `seen` ended at `now`, and `answered` says that the controller has backed off because of it.
  void add(clock::time_point now, const observation& seen, bool answered);
  // For a failure at that time. `perhaps` becomes one of the others within a look or two.
  [[nodiscard]] blame judge(clock::time_point failed_at) const;

 private:
  struct overshoot {
    clock::time_point from;
    clock::time_point to;
  };

  [[nodiscard]] std::uint64_t clean_enough() const;

  mutable std::mutex mutex_;
  std::deque<overshoot> latest_;
  std::optional<clock::time_point> surge_began_;  // and has not been answered
  clock::time_point looked_at_;
  std::uint64_t clean_ = 0;  // successes since the last failure
  bool has_failed_ = false;
};

}  // namespace flyball::detail

// Whether and when to give up on a slow attempt and start afresh, from measured durations (after
// Wolter's hazard-rate rule). Pure: no thread and no clock.
//
//   const flyball::restart_advice advice = flyball::advise_restart(attempts);
//   if (advice.restart_after) set_timeout(*advice.restart_after);
//
// It assumes that a new attempt is independent of the one it replaces.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

#include <flyball/time.hpp>

namespace flyball {

struct timed_attempt {
  seconds duration{0};
  // It was cut off unfinished, so it would have taken longer than this.
  bool censored = false;
};

enum class restart_goal : std::uint8_t {
  mean,  // the least expected time to a result
  tail,  // the best chance of meeting a distant deadline
};

struct restart_advice_options {
  restart_goal goal = restart_goal::mean;
  // The time that each restart loses, as in reconnecting.
  seconds cost{0};
  // How sure it must be that restarting gains anything. Less finds small gains sooner, and advises
  // more restarts that gain nothing.
  double confidence = 0.99;
  // If set, it prefers a timeout that needs at most so many extra attempts for each result.
  std::optional<double> max_extra_attempts{};
};

// The time to a result. Lower bounds, if the longest attempt was censored and is waited for.
struct time_to_result {
  seconds mean{0};
  seconds p99{0};
};

struct restart_advice {
  // Empty for "do not restart".
  std::optional<seconds> restart_after{};
  // Of attempts, at that timeout.
  double share_cut = 0;
  time_to_result without_restart{};
  time_to_result as_advised{};
  // A warning, if the attempts were given in the order of time: slow ones follow one another, so
  // that most of the gain is lost if a restart fares like the next attempt did.
  bool slow_spells = false;
};

// Takes time in proportion to n log n. Durations of 0 are left out: they are failures, or too short
// for the clock. Throws std::invalid_argument for a bad option, or a negative or infinite duration.
[[nodiscard]] restart_advice advise_restart(std::span<const timed_attempt> attempts,
                                            const restart_advice_options& options = {});

}  // namespace flyball

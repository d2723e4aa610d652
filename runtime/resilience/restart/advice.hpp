// The parts of advise_restart() that the learner and the command use too.
#pragma once

#include <span>

#include <flyball/restart_advice.hpp>

#include "resilience/restart/life_table.hpp"

namespace flyball::detail {

// A timeout that fewer attempts have met is never advised.
inline constexpr double least_completions = 10;

// Throws std::invalid_argument naming a bad option.
void check_advice_options(const restart_advice_options& options);

// `table` is that of `attempts`.
[[nodiscard]] restart_advice advise_restart(std::span<const timed_attempt> attempts,
                                            const life_table& table,
                                            const restart_advice_options& options);

// The expected time to a result, if every attempt is cut at `timeout.time`.
[[nodiscard]] double mean_with_restart(const life_step& timeout, seconds cost);

}  // namespace flyball::detail

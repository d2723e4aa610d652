// The picture behind the advice: the mean at each timeout, above the hazard rate.
#pragma once

#include <string>

#include "resilience/restart/hazard.hpp"

namespace flyball::cli {

// As SVG. `unit` names the durations.
[[nodiscard]] std::string plot_restart(const detail::life_table& table,
                                       const detail::hazard_curve& curve,
                                       const restart_advice& advice, seconds cost,
                                       const std::string& unit);

}  // namespace flyball::cli

// Delay, multi-server and load-dependent stations, all seen as a speed that depends on the load.
#pragma once

#include <algorithm>
#include <cstddef>
#include <limits>

#include <flyball/models/network.hpp>

namespace flyball::models::detail {

[[nodiscard]] inline bool is_delay(const station& place) {
  return place.servers == 0 && place.speeds.empty();
}

// The service that one task needs there in all.
[[nodiscard]] inline seconds demand(const station& place) {
  return place.service_time * place.visits;
}

// The load from which the speed stays the same.
[[nodiscard]] inline std::size_t full_load(const station& place) {
  if (is_delay(place)) return std::numeric_limits<std::size_t>::max();
  return place.speeds.empty() ? place.servers : place.speeds.size();
}

// In servers' worth, with `present` >= 1 tasks there.
[[nodiscard]] inline double speed(const station& place, std::size_t present) {
  const std::size_t load = std::min(present, full_load(place));
  return place.speeds.empty() ? static_cast<double>(load) : place.speeds[load - 1];
}

// Tasks per second, at best.
[[nodiscard]] inline double capacity(const station& place) {
  if (is_delay(place) || demand(place) <= seconds(0))
    return std::numeric_limits<double>::infinity();
  const double best =
      place.speeds.empty() ? static_cast<double>(place.servers) : std::ranges::max(place.speeds);
  return best / demand(place).count();
}

}  // namespace flyball::models::detail

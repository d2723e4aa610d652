// The demo's use of flyball: all that a program needs.
#pragma once

#include <cstddef>
#include <ranges>
#include <string>
#include <vector>

#include <flyball/flyball.hpp>

#include "event_file.hpp"
#include "lookup.hpp"

namespace demo {

// Each event's region, in the events' order.
inline std::vector<std::string> enrich(flyball::pool& pool, const std::vector<event>& events,
                                       int port) {
  std::vector<std::string> regions(events.size());
  pool.for_each(std::views::iota(std::size_t{0}, events.size()), [&](std::size_t i) {
    regions[i] = look_up_region(port, events[i].key);  // a blocking HTTP call
  });
  return regions;
}

}  // namespace demo

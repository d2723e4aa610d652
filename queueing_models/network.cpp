#include <flyball/models/network.hpp>

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <stdexcept>
#include <string>

#include "station_speed.hpp"

namespace flyball::models {
namespace {

bool positive(double value) { return std::isfinite(value) && value > 0; }
bool not_negative(double value) { return std::isfinite(value) && value >= 0; }

const char* fault_of(const distribution& times) {
  switch (times.kind) {
    case distribution::family::lognormal:
      return not_negative(times.shape) ? nullptr : "a lognormal sigma below 0";
    case distribution::family::pareto:
      return positive(times.shape - 1) ? nullptr : "a Pareto index of 1 or less, so no mean";
    case distribution::family::empirical:
      return std::ranges::all_of(times.samples, not_negative) &&
                     positive(std::reduce(times.samples.begin(), times.samples.end()))
                 ? nullptr
                 : "empirical samples that are missing, negative or all zero";
    default: return nullptr;
  }
}

const char* fault_of(const station& place) {
  if (!not_negative(place.service_time.count())) return "a negative or non-finite service time";
  if (!not_negative(place.visits)) return "a negative or non-finite number of visits";
  if (!std::ranges::all_of(place.speeds, positive)) return "a speed that is not above 0";
  return fault_of(place.times);
}

}  // namespace

station delay(seconds time, const distribution& times) {
  return {.servers = 0, .service_time = time, .times = times};
}

network machine_repairman(std::size_t servers, seconds service_time, seconds rest) {
  return {{.servers = servers, .service_time = service_time},
          delay(rest, distribution::exponential())};
}

network event_escalation(std::size_t servers, seconds engine, seconds external) {
  return {{.servers = servers, .service_time = engine},
          {.servers = servers, .service_time = external}};
}

network event_enrichment(std::size_t servers, seconds engine, seconds database) {
  network stations = event_escalation(servers, engine, database);
  stations.push_back({.servers = servers, .service_time = database});
  return stations;
}

seconds unloaded_duration(const network& stations) {
  seconds total{0};
  for (const station& place : stations) total += detail::demand(place) / detail::speed(place, 1);
  return total;
}

double capacity(const network& stations) {
  double least = std::numeric_limits<double>::infinity();
  for (const station& place : stations) least = std::min(least, detail::capacity(place));
  return least;
}

void validate(const network& stations) {
  for (std::size_t i = 0; i < stations.size(); ++i) {
    if (const char* fault = fault_of(stations[i])) {
      throw std::invalid_argument("flyball: station " + std::to_string(i) + " has " + fault);
    }
  }
  if (!positive(unloaded_duration(stations).count())) {
    throw std::invalid_argument("flyball: the network needs a station that takes time");
  }
}

}  // namespace flyball::models

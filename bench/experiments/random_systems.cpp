#include "random_systems.hpp"

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <random>
#include <string_view>

namespace flyball::bench {
namespace {

using models::distribution;

class dice {
 public:
  explicit dice(std::uint64_t seed) : engine_(seed) {}

  double between(double low, double high) {
    return low + (high - low) * static_cast<double>(engine_() >> 11U) * 0x1p-53;
  }
  double log_between(double low, double high) {
    return std::exp(between(std::log(low), std::log(high)));
  }
  template <std::size_t Count>
  std::string_view one_of(const std::array<std::string_view, Count>& names) {
    return names.at(engine_() % Count);
  }

 private:
  std::mt19937_64 engine_;
};

std::size_t whole(double threads) {
  return static_cast<std::size_t>(std::clamp(std::lround(threads), 1L, 1024L));
}

double knee_of(const models::network& stations) {
  return models::capacity(stations) * models::unloaded_duration(stations).count();
}

distribution draw_times(std::string_view name, dice& roll) {
  if (name == "constant") return distribution::constant();
  if (name == "lognormal") return distribution::lognormal(roll.between(0.2, 1.2));
  if (name == "pareto") return distribution::pareto(roll.between(2.1, 3.5));
  if (name == "empirical") {  // cache hits and misses
    std::vector<double> samples(whole(roll.between(3, 20)), 1.0);
    samples.back() = roll.between(3, 15);
    return distribution::empirical(samples);
  }
  return distribution::exponential();
}

void add_change(random_system& system, dice& roll) {
  models::conditions later = system.plan.service;
  const double factor = roll.log_between(1.5, 6);
  const double kind = roll.between(0, 3);
  models::station& bottleneck = later.stations.front();
  if (kind < 1) {
    bottleneck.service_time *= factor;
  } else if (kind < 2 || system.knee * factor > 800) {
    bottleneck.servers = whole(static_cast<double>(bottleneck.servers) / factor);
  } else {
    later.stations.back().service_time += (factor - 1) * system.duration;
  }
  system.plan.changes.push_back({system.plan.length * roll.between(0.2, 0.6), later});
  if (roll.between(0, 1) < 0.5) std::swap(system.plan.service, system.plan.changes.back().service);
}

void add_fault(random_system& system, dice& roll) {
  models::conditions& service = system.plan.service;
  if (system.fault == "cliff" || system.fault == "thrash") {
    const bool cliff = system.fault == "cliff";
    service.thrash_above =
        whole(system.knee * (cliff ? roll.between(0.6, 1.5) : roll.between(1, 2)));
    // The slowdown at twice the threshold.
    const double slowdown = cliff ? roll.log_between(3, 30) : roll.log_between(0.05, 1);
    service.thrash = slowdown / static_cast<double>(service.thrash_above);
    system.promising_sizes.push_back(service.thrash_above);
  } else if (system.fault == "refusals") {
    service.refuse_above = whole(system.knee * roll.between(0.6, 1.5));
    system.promising_sizes.push_back(service.refuse_above);
  } else if (system.fault == "quota") {
    const double share = roll.between(0.4, 0.9);
    service.quota_period = std::max<seconds>(std::chrono::seconds(1), 10 * system.duration);
    service.quota = share * models::capacity(service.stations) * service.quota_period.count();
    service.quota_refills = roll.between(0, 1) < 0.5;
    system.promising_sizes.push_back(whole(share * system.knee));
  } else if (system.fault == "bad events") {
    service.bad_share = roll.between(0.02, 0.4);
  } else if (system.fault == "pauses") {
    service.pause_every = system.plan.length / roll.between(4, 15);
    service.pause_length = service.pause_every * roll.between(0.02, 0.12);
  } else if (system.fault == "change") {
    add_change(system, roll);
  }
}

}  // namespace

random_system make_random_system(std::uint64_t seed, double most_tasks_per_second) {
  constexpr auto shapes = std::to_array<std::string_view>(
      {"constant", "exponential", "lognormal", "pareto", "empirical"});
  constexpr auto faults =
      std::to_array<std::string_view>({"none", "none", "two stations", "cliff", "thrash",
                                       "refusals", "quota", "bad events", "pauses", "change"});

  dice roll(seed);
  random_system system;
  while (system.knee == 0 || system.knee / system.duration.count() > most_tasks_per_second) {
    system.knee = roll.log_between(1, 800);
    system.duration = seconds(roll.log_between(100e-6, 2));
  }
  system.times = roll.one_of(shapes);
  system.fault = roll.one_of(faults);

  const double at_bottleneck = roll.log_between(0.05, 1);
  const std::size_t servers =
      std::max<std::size_t>(1, static_cast<std::size_t>(system.knee * at_bottleneck));
  const seconds service_time = system.duration * static_cast<double>(servers) / system.knee;
  seconds rest = system.duration - service_time;
  models::network& stations = system.plan.service.stations;
  stations.push_back(
      {.servers = servers, .service_time = service_time, .times = draw_times(system.times, roll)});
  if (system.fault == "two stations") {
    stations.push_back(stations.front());
    stations.back().service_time = std::min(rest, service_time * roll.between(0.5, 1));
    rest -= stations.back().service_time;
  }
  stations.push_back(models::delay(rest));
  system.plan.length = std::max<seconds>(std::chrono::seconds(45), 500 * system.duration);
  system.plan.seed = seed;
  add_fault(system, roll);

  double widest = knee_of(stations);
  for (const models::change& later : system.plan.changes) {
    widest = std::max(widest, knee_of(later.service.stations));
  }
  for (const double factor : {1.0, 1.2, 1.5, 2.5}) {
    system.promising_sizes.push_back(whole(factor * widest + 4 * (factor - 1)));
  }
  return system;
}

models::scenario shortened(const random_system& system) {
  models::scenario plan = system.plan;
  const seconds quota_periods = plan.service.quota > 0 ? 5 * plan.service.quota_period : seconds(0);
  plan.length = std::max(500 * system.duration, quota_periods);
  for (models::change& later : plan.changes) later.at *= plan.length / system.plan.length;
  return plan;
}

}  // namespace flyball::bench

#include "random_systems.hpp"

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <random>
#include <set>
#include <string_view>

namespace flyball::bench {
namespace {

using namespace std::chrono_literals;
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
  bool chance(double share) { return between(0, 1) < share; }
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
  if (roll.chance(0.5)) std::swap(system.plan.service, system.plan.changes.back().service);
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
    constexpr double fewest_a_period = 5;
    const double share = roll.log_between(0.02, 0.9);
    const double rate = share * models::capacity(service.stations);
    service.quota_period =
        std::max({seconds(1), 10 * system.duration, seconds(fewest_a_period / rate)});
    service.quota = rate * service.quota_period.count();
    service.quota_refills = roll.chance(0.5);
    system.plan.length = std::max(system.plan.length, 45 * service.quota_period);
    system.promising_sizes.push_back(whole(std::ceil(share * system.knee)));
  } else if (system.fault == "outage") {
    models::conditions down = service;
    down.quota = 1e-9;
    const seconds from = system.plan.length * roll.between(0.2, 0.6);
    system.plan.changes = {{from, down},
                           {from + system.plan.length * roll.between(0.02, 0.1), service}};
  } else if (system.fault == "bad events") {
    service.bad_share = roll.between(0.02, 0.4);
  } else if (system.fault == "pauses") {
    service.pause_every = system.plan.length / roll.between(4, 15);
    service.pause_length = service.pause_every * roll.between(0.02, 0.12);
  } else if (system.fault == "change") {
    add_change(system, roll);
  }
}

// Shapes the first client's input. `widening` is how many times more threads it then takes to fill
// the bottleneck.
void add_input(random_system& system, dice& roll, double& widening) {
  models::client& pool = system.plan.clients.front();
  models::job& tasks = pool.tasks;
  const double rounds = system.plan.length / system.duration;
  const auto items_for = [&](double so_many_rounds) {
    return static_cast<std::size_t>(std::ceil(so_many_rounds * system.knee));
  };
  if (system.input == "finite" || system.input == "trend") {
    tasks.items = items_for(roll.log_between(100, rounds));
    if (system.input == "trend")
      tasks.trend = std::pow(roll.log_between(3, 200), roll.chance(0.5) ? 1 : -1);
  } else if (system.input == "batches") {
    tasks.batch = items_for(roll.log_between(0.5, 10));
  } else if (system.input == "arrivals") {
    const double rate = roll.between(0.3, 0.95) * models::capacity(system.plan.service.stations);
    pool.input = {{.batch = 1, .every = seconds(1 / rate), .poisson = true}};
  } else if (system.input == "clumps") {
    tasks.clump = items_for(roll.log_between(0.5, 20));
    tasks.clump_ratio = roll.log_between(2, 40);
  } else if (system.input == "hits") {
    tasks.hit_share = roll.between(0.3, 0.95);
  } else if (system.input == "bad runs") {
    tasks.clump = items_for(roll.log_between(0.5, 20));
    tasks.bad_share = roll.between(0.02, 0.3);
    if (roll.chance(0.5)) tasks.bad_time = std::min<seconds>(200us, system.duration / 20);
  } else if (system.input == "timeouts") {
    const double longer = roll.log_between(2, 20);
    tasks.bad_share = roll.between(0.02, 0.4);
    tasks.bad_time = longer * system.duration;
    widening = 1 + longer * tasks.bad_share / (1 - tasks.bad_share);
  } else if (system.input == "after computing") {
    tasks.computing_time = seconds(roll.log_between(20e-6, 2e-3));
    tasks.computing_tasks =
        pool.cores *
        static_cast<std::size_t>(seconds(roll.log_between(0.02, 0.3)) / tasks.computing_time);
  } else if (system.input == "instances") {
    const std::size_t count = whole(std::min(roll.log_between(2, 16), std::max(2.0, system.knee)));
    system.plan.clients.resize(count, models::client(pool));
    for (models::client& one : system.plan.clients) {
      one.clock_error = seconds(roll.between(-0.1, 0.1));
      one.input = {{.from = system.plan.length * roll.between(0, 0.2)}};
    }
    system.plan.clients.front().input = {{}};
  }
}

}  // namespace

random_system make_random_system(std::uint64_t seed, double most_tasks_per_second) {
  constexpr auto shapes = std::to_array<std::string_view>(
      {"constant", "exponential", "lognormal", "pareto", "empirical"});
  constexpr auto faults = std::to_array<std::string_view>({"none", "none", "two stations", "cliff",
                                                           "thrash", "refusals", "quota", "outage",
                                                           "bad events", "pauses", "change"});
  constexpr auto inputs = std::to_array<std::string_view>(
      {"endless", "endless", "finite", "trend", "batches", "arrivals", "clumps", "hits", "bad runs",
       "timeouts", "after computing", "instances"});

  dice roll(seed);
  random_system system;
  while (system.knee == 0 || system.knee / system.duration.count() > most_tasks_per_second) {
    system.knee = roll.log_between(1, 800);
    system.duration = seconds(roll.log_between(100e-6, 2));
  }
  system.times = roll.one_of(shapes);
  system.fault = roll.one_of(faults);
  // Where all sizes meet refusals, the best fixed size would be the one that loses a list fastest.
  const bool always_refuses = system.fault == "quota" || system.fault == "outage";
  do {
    system.input = roll.one_of(inputs);
  } while (always_refuses &&
           (system.input == "finite" || system.input == "trend" || system.input == "arrivals"));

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
  system.plan.clock_origin = std::chrono::duration_cast<moment>(seconds(roll.between(1e9, 2e9)));
  system.plan.clients.front().cores = whole(roll.log_between(1, 128));
  if (roll.chance(0.5))
    system.plan.service.failure_time = std::min<seconds>(100us, system.duration / 20);
  add_fault(system, roll);
  double widening = 1;
  add_input(system, roll, widening);

  double widest = knee_of(stations);
  for (const models::change& later : system.plan.changes) {
    widest = std::max(widest, knee_of(later.service.stations));
  }
  for (const double factor : {1.0, 1.2, 1.5, 2.5}) {
    system.promising_sizes.push_back(whole(factor * widest + 4 * (factor - 1)));
  }
  const std::size_t cap = system.plan.service.refuse_above;
  const bool finite = system.plan.clients.front().tasks.items > 0;
  for (std::size_t& size : system.promising_sizes) {
    size = whole(widening * static_cast<double>(size));
    // Refusals would only get through the list sooner by losing it.
    if (cap > 0 && (finite || system.input == "arrivals")) size = std::min(size, cap);
  }
  if (finite) system.plan.length *= 100;
  return system;
}

models::scenario steered(const random_system& system, const steering_for& steering) {
  models::scenario plan = system.plan;
  for (models::client& pool : plan.clients) pool.steering = steering(pool);
  return plan;
}

models::scenario with_slow_refusals(models::scenario plan) {
  plan.service.failure_time = seconds(0);
  for (models::change& later : plan.changes) later.service.failure_time = seconds(0);
  return plan;
}

score score_of(const models::scenario& plan, const models::simulation& run) {
  models::client_totals all;
  for (const models::client_result& pool : run.clients) {
    all.succeeded += pool.total.succeeded;
    all.refused += pool.total.refused;
    all.work += pool.total.work;
    all.response_time += pool.total.response_time;
    all.unloaded_time += pool.total.unloaded_time;
  }
  return {.work = all.work / std::min(plan.length, run.clients.front().finished),
          .latency = all.latency(),
          .refused = static_cast<double>(all.refused) /
                     static_cast<double>(all.refused + all.succeeded + 1)};
}

score best_fixed(const random_system& system) {
  score best;
  for (const std::size_t size :
       std::set(system.promising_sizes.begin(), system.promising_sizes.end())) {
    models::scenario plan = with_slow_refusals(system.plan);
    plan.clients.resize(1);
    plan.clients.front().steering = models::fixed(size);
    const score got = score_of(plan, models::simulate(plan));
    if (got.work > best.work) best = got;
  }
  return best;
}

}  // namespace flyball::bench

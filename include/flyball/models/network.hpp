// A closed queueing network: each thread runs one task after another, and a task visits every
// station in order. The same description is solved exactly (mva.hpp) and simulated (simulator.hpp).
//
//   using namespace std::chrono_literals;
//   flyball::models::network db{{.servers = 8, .service_time = 4ms}, flyball::models::delay(20ms)};
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include <flyball/time.hpp>

namespace flyball::models {

// The shape of service times around their mean. Exact analysis always assumes `exponential` at
// stations with a queue; only the simulator uses the others.
struct distribution {
  enum class family : std::uint8_t { exponential, constant, lognormal, pareto, empirical };

  family kind = family::exponential;
  double shape = 0;               // sigma if lognormal; the index, above 1, if Pareto
  std::vector<double> samples{};  // if empirical; rescaled to the station's mean

  [[nodiscard]] static distribution exponential() { return {}; }
  [[nodiscard]] static distribution constant() { return {.kind = family::constant}; }
  [[nodiscard]] static distribution lognormal(double sigma) { return {family::lognormal, sigma}; }
  [[nodiscard]] static distribution pareto(double index) { return {family::pareto, index}; }
  [[nodiscard]] static distribution empirical(const std::vector<double>& samples) {
    return {family::empirical, 0, samples};
  }
};

struct station {
  // First come, first served. 0 makes a delay station, where nothing queues.
  std::size_t servers = 1;
  seconds service_time{0};  // the mean of one visit
  double visits = 1;        // per task, on average
  // If not empty, the station is load-dependent and `servers` is not used: with j tasks present it
  // works speeds[j - 1] times as fast as one server. The last entry holds for any more.
  std::vector<double> speeds{};
  distribution times{};
};

using network = std::vector<station>;

[[nodiscard]] station delay(seconds time, const distribution& times = distribution::constant());

// The three models of the TCC paper's Figure 4. The first station is the event engine.
// One bottleneck, and a delay for everything else.
[[nodiscard]] network machine_repairman(std::size_t servers, seconds service_time, seconds rest);
// The engine calls one external program.
[[nodiscard]] network event_escalation(std::size_t servers, seconds engine, seconds external);
// The engine reads a database and writes back to the event source, which are equally fast.
[[nodiscard]] network event_enrichment(std::size_t servers, seconds engine, seconds database);

// A task's mean duration when it never queues.
[[nodiscard]] seconds unloaded_duration(const network& stations);
// The throughput per second that the slowest station allows; infinite with only delays.
[[nodiscard]] double capacity(const network& stations);

// Throws std::invalid_argument naming the station and the fault. Everything that takes a network
// calls it.
void validate(const network& stations);

}  // namespace flyball::models

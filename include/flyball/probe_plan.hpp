// How often to probe each of many nodes (So and Sirer, "Latency and Bandwidth-Minimizing Failure
// Detectors"): a node's period grows with the square root of its lifetime. Pure functions;
// <flyball/liveness.hpp> has the monitor that acts on them.
//
//   const std::vector<flyball::node_profile> nodes{{.lifetime = 1h}, {.lifetime = 225h}};
//   const auto plan = flyball::plan_probes(nodes, {.goal = flyball::bandwidth_budget{20}});
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <span>
#include <variant>
#include <vector>

#include <flyball/time.hpp>

namespace flyball {

// The least bandwidth that gives this mean time from a failure to its report (T_L).
struct latency_target {
  seconds mean;
};

// The lowest mean latency that this bandwidth can buy (T_B).
struct bandwidth_budget {
  double bytes_per_second;
};

// Every node alike: the usual detector, and the baseline for the other two.
struct fixed_period {
  seconds period;
};

enum class node_set : std::uint8_t {
  fixed,    // the paper's static set: a failed node is still probed, to see it recover
  dynamic,  // a failed node leaves the set
};

struct probe_options {
  std::variant<latency_target, bandwidth_budget, fixed_period> goal =
      latency_target{std::chrono::seconds(10)};
  // Gamma: no failure waits longer for its report, however reliable the node has been.
  std::optional<seconds> worst_case{};

  // Delta: a probe is a series of pings this far apart, which ends at the first answer.
  seconds ping_timeout = std::chrono::seconds(1);
  // p and alpha: the share of pings to a live node that go unanswered, and the share of probes that
  // may wrongly find it dead. These defaults give three pings to a probe.
  double loss_rate = 0.01;
  double false_alarm_rate = 1e-6;
  // s, in bytes. With 1, a budget counts pings.
  double ping_size = 64;
  node_set set = node_set::fixed;
};

struct node_profile {
  seconds lifetime;          // l: the mean time from coming up to failing
  seconds recovery_time{0};  // d: the mean time down; infinite for a node that is down to stay
};

struct probe_plan {
  int pings_per_probe = 1;               // r: so many must go unanswered
  std::vector<seconds> periods{};        // by node; never shorter than a whole probe
  std::vector<double> expected_pings{};  // q, by node: in one probe
  double bytes_per_second = 0;
  seconds mean_latency{0};
  seconds worst_latency{0};
};

// Throws std::invalid_argument naming a bad option, or saying what is possible if the goal is not.
[[nodiscard]] probe_plan plan_probes(std::span<const node_profile> nodes,
                                     const probe_options& options = {});

// How a monitor judges each node's lifetime from the failures that it has seen.
enum class lifetime_estimator : std::uint8_t {
  decayed_rate,         // failure rates over minutes to months, shrunk toward the fleet's mean
  moving_average,       // of the last three sessions
  exponential_average,  // the last session weighs 0.75
  hybrid,               // moving averages of the sessions under and over a day, kept apart
};

}  // namespace flyball

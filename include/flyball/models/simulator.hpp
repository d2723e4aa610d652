// A seeded discrete-event simulation of pools against a network, in virtual time.
//
//   flyball::models::scenario day{.service = {.stations = db}, .length = 24h};
//   auto run = flyball::models::simulate(day);         // run.clients[0].total.succeeded
//
// The same scenario always gives the same result.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

#include <flyball/models/network.hpp>
#include <flyball/models/policy.hpp>

namespace flyball::models {

inline constexpr seconds forever{std::numeric_limits<double>::infinity()};

// The network and its faults, each of which is off by default.
struct conditions {
  network stations{};

  // Each task in flight beyond `thrash_above` lengthens service at the first station by `thrash`.
  std::size_t thrash_above = 0;
  double thrash = 0;
  // Tasks beyond this many in flight are refused.
  std::size_t refuse_above = 0;
  // Tasks beyond `quota` in each `quota_period` are refused. The allowance returns all at once, or
  // with `quota_refills` little by little, as in a token bucket.
  double quota = 0;
  seconds quota_period{1};
  bool quota_refills = false;
  // The share of tasks that fail whatever the load.
  double bad_share = 0;
  // How long a failure takes; zero stands for a twentieth of the unloaded duration.
  seconds failure_time{0};
  // At each multiple of `pause_every`, no task ends for `pause_length`.
  seconds pause_every{0};
  seconds pause_length{0};
};

// From `at` on, other conditions hold, on as many stations.
struct change {
  seconds at{0};
  conditions service{};
};

// Between `from` and `until`, `batch` tasks arrive at once every `every`; 0 means an endless
// backlog.
struct arrivals {
  seconds from{0};
  seconds until = forever;
  std::size_t batch = 0;
  seconds every{1};
};

// One pool. With a fixed() policy it is an uncontrolled competitor.
struct client {
  policy_factory steering = tcc();
  std::vector<arrivals> input{arrivals{}};
};

struct scenario {
  conditions service{};
  std::vector<change> changes{};
  std::vector<client> clients{client{}};
  seconds length{60};
  std::size_t slices = 2;  // equal parts of the run, each with its own totals
  std::uint64_t seed = 1;
  moment clock_origin{0};  // what the policies are told the time is at the start
};

struct client_totals {
  std::uint64_t succeeded = 0;
  std::uint64_t refused = 0;
  std::uint64_t bad = 0;
  seconds work{0};           // the successes' service at the first station, thrashing left out
  seconds response_time{0};  // the successes' durations
  seconds unloaded_time{0};  // what those would have been with no queue, thrashing or pause
  double mean_limit = 0;
  std::size_t peak_limit = 0;

  // Response time over unloaded time.
  [[nodiscard]] double latency() const {
    return unloaded_time > seconds(0) ? response_time / unloaded_time : 0;
  }
};

struct client_result {
  client_totals total;
  std::vector<client_totals> slices;
};

struct simulation {
  std::vector<client_result> clients;
  std::uint64_t events = 0;
};

// Throws std::invalid_argument naming what is wrong with the scenario.
[[nodiscard]] simulation simulate(const scenario& plan);

// The same for many, on all cores.
[[nodiscard]] std::vector<simulation> sweep(const std::vector<scenario>& plans);

}  // namespace flyball::models

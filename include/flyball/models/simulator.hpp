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
  // Each other task in flight adds this much to the odds that a task is aborted at its end, as
  // transactions are that conflict. Such tasks count as refused.
  double conflict_odds = 0;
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
  bool poisson = false;  // `every` is then the mean of exponential gaps
};

// What the tasks are like, in the order in which they start. By default they are endless and alike.
// A size multiplies every service time of a task.
struct job {
  std::size_t items = 0;  // in all; 0 for no end
  // So many at a time, and the next only once all of those have ended; 0 for all at once.
  std::size_t batch = 0;
  double size = 1;
  double trend = 1;  // the last item's size over the first's
  // So many neighbours share a size, drawn log-uniformly over `clump_ratio`, and are bad together.
  std::size_t clump = 1;
  double clump_ratio = 1;
  double hit_share = 0;  // of items that succeed at once, as on a cache hit
  // Of items that fail whatever the load: after `bad_time`, or if that is zero after full service.
  double bad_share = 0;
  seconds bad_time{0};
  // Before the items, so many tasks compute for `computing_time` each on the client's cores. They
  // are left out of its totals.
  std::size_t computing_tasks = 0;
  seconds computing_time{0};
};

// One pool. With a fixed() policy it is an uncontrolled competitor.
struct client {
  policy_factory steering = tcc();
  std::vector<arrivals> input{arrivals{}};
  job tasks{};
  std::size_t cores = 1;
  seconds clock_error{0};  // added to the time that its policy is told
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
  seconds finished = forever;  // when the last of `job::items` ended
  seconds queue_time{0};       // how long all tasks together waited to start, under arrivals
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

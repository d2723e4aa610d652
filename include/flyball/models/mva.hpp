// The exact mean values of a closed network: what would this system do with n threads?
//
//   auto answer = flyball::models::solve(db, 48);      // .throughput, .stations[0].utilization
//
// Computed by convolution on logarithms, which adds only positive terms; the textbook recursion
// for multi-server stations subtracts, and fails from a few dozen threads on. Time grows as
// threads times the stations' total servers.
#pragma once

#include <cstddef>
#include <vector>

#include <flyball/models/network.hpp>

namespace flyball::models {

// Larger problems throw std::invalid_argument at once.
inline constexpr std::size_t max_threads = 1'000'000;
inline constexpr std::size_t max_threads_times_servers = 400'000'000;

struct station_load {
  // Throughput as a share of the most that the station can do; 0 at a delay station.
  double utilization = 0;
  double queue_length = 0;    // tasks present, waiting or in service
  seconds residence_time{0};  // of one visit, waiting included
};

struct solution {
  std::size_t threads = 0;
  double throughput = 0;   // tasks per second
  double utilization = 0;  // of the busiest station
  std::vector<station_load> stations;
};

[[nodiscard]] solution solve(const network& stations, std::size_t threads);

// Element n is the throughput with n threads, from 0 to `threads`.
[[nodiscard]] std::vector<double> throughput_curve(const network& stations, std::size_t threads);

}  // namespace flyball::models

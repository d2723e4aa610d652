// Seeded random systems for judging a controller, far more varied than anyone would tune for.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include <flyball/models/simulator.hpp>

namespace flyball::bench {

struct random_system {
  models::scenario plan;
  std::string fault;
  std::string times;
  double knee = 0;      // threads, at the start
  seconds duration{0};  // unloaded, at the start
  // The best fixed size is among these: it lies on the plateau, or just below a cliff or quota.
  std::vector<std::size_t> promising_sizes;
};

// Knee from 1 to 800 threads and tasks from 100 us to 2 s, both log-uniform, redrawn while their
// ratio exceeds `most_tasks_per_second`.
[[nodiscard]] random_system make_random_system(std::uint64_t seed, double most_tasks_per_second);

// The same system with a shorter run, and its changes moved in proportion.
[[nodiscard]] models::scenario shortened(const random_system& system);

}  // namespace flyball::bench

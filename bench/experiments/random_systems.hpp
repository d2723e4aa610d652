// Seeded random systems for judging a controller, far more varied than anyone would tune for.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include <flyball/models/simulator.hpp>

namespace flyball::bench {

struct random_system {
  models::scenario plan;
  std::string fault;
  std::string input;
  std::string times;
  double knee = 0;      // threads, at the start
  seconds duration{0};  // unloaded, at the start
  // The best fixed size is among these: it lies on the plateau, or just below a cliff or quota.
  std::vector<std::size_t> promising_sizes;
};

// Knee from 1 to 800 threads and tasks from 100 us to 2 s, both log-uniform, redrawn while their
// ratio exceeds `most_tasks_per_second`.
[[nodiscard]] random_system make_random_system(std::uint64_t seed, double most_tasks_per_second);

using steering_for = std::function<models::policy_factory(const models::client&)>;
[[nodiscard]] models::scenario steered(const random_system& system, const steering_for& steering);

// Refusals take a twentieth of a task. A policy that does not pace itself would otherwise be
// refused billions of times.
[[nodiscard]] models::scenario with_slow_refusals(models::scenario plan);

// Of all of a run's clients together.
struct score {
  double work = 0;  // busy servers at the bottleneck, until the job or the run ended
  double latency = 0;
  double refused = 0;  // as a share of the good items
};

[[nodiscard]] score score_of(const models::scenario& plan, const models::simulation& run);
// Of one pool, in place of any number of instances.
[[nodiscard]] score best_fixed(const random_system& system);

}  // namespace flyball::bench

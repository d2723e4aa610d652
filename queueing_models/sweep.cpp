#include <tbb/parallel_for.h>
#include <tbb/partitioner.h>

#include <flyball/models/simulator.hpp>

namespace flyball::models {

std::vector<simulation> sweep(const std::vector<scenario>& plans) {
  std::vector<simulation> results(plans.size());
  // One by one: runs differ in length by orders of magnitude.
  tbb::parallel_for(
      std::size_t{0}, plans.size(), [&](std::size_t i) { results[i] = simulate(plans[i]); },
      tbb::simple_partitioner());
  return results;
}

}  // namespace flyball::models

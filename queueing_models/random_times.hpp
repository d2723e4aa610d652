// Seeded draws that come out the same with every standard library.
#pragma once

#include <cmath>
#include <cstdint>
#include <numbers>
#include <numeric>
#include <random>

#include <flyball/models/network.hpp>

namespace flyball::models::detail {

class random_times {
 public:
  explicit random_times(std::uint64_t seed) : engine_(seed) {}

  // In (0, 1).
  [[nodiscard]] double uniform() { return (static_cast<double>(engine_() >> 11U) + 0.5) * 0x1p-53; }

  // With mean 1, if an empirical distribution has been through normalise().
  [[nodiscard]] double draw(const distribution& times) {
    const double shape = times.shape;
    switch (times.kind) {
      case distribution::family::exponential: return -std::log(uniform());
      case distribution::family::constant: return 1;
      case distribution::family::lognormal: return std::exp(shape * normal() - shape * shape / 2);
      case distribution::family::pareto:
        return (shape - 1) / shape * std::pow(uniform(), -1 / shape);
      case distribution::family::empirical: return times.samples[engine_() % times.samples.size()];
    }
    return 1;
  }

  static void normalise(distribution& times) {
    const double total = std::reduce(times.samples.begin(), times.samples.end());
    for (double& sample : times.samples)
      sample *= static_cast<double>(times.samples.size()) / total;
  }

 private:
  [[nodiscard]] double normal() {
    const double radius = std::sqrt(-2 * std::log(uniform()));
    return radius * std::cos(2 * std::numbers::pi * uniform());
  }

  std::mt19937_64 engine_;
};

}  // namespace flyball::models::detail

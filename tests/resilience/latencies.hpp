// Distributions of the time that an attempt takes, with the optima of restart_optima.csv.
#pragma once

#include <cmath>
#include <cstddef>
#include <functional>
#include <limits>
#include <map>
#include <numbers>
#include <random>
#include <string>
#include <vector>

#include <flyball/restart_advice.hpp>

namespace flyball::test {

struct latency_law {
  std::function<double(double)> survival;
  std::function<double(std::mt19937_64&)> draw;  // infinite for an attempt that never ends

  // Attempts are given up at `patience`.
  [[nodiscard]] std::vector<timed_attempt> sample(std::size_t count, unsigned seed,
                                                  double patience = 1000) const {
    std::mt19937_64 random(seed);
    std::vector<timed_attempt> attempts(count);
    for (timed_attempt& one : attempts) {
      const double time = draw(random);
      one = {.duration = seconds(std::min(time, patience)), .censored = time > patience};
    }
    return attempts;
  }

  [[nodiscard]] double mean_with_timeout(double timeout) const {
    constexpr int slices = 400;
    double area = 0;
    for (int i = 0; i < slices; ++i) area += survival((i + 0.5) * timeout / slices);
    return area * timeout / slices / (1 - survival(timeout));
  }
};

inline latency_law lognormal_law(double median, double sigma) {
  return {
      [=](double t) { return std::erfc(std::log(t / median) / sigma / std::numbers::sqrt2) / 2; },
      [=](std::mt19937_64& random) {
        return median * std::lognormal_distribution(0.0, sigma)(random);
      }};
}

inline latency_law weibull_law(double shape) {
  return {[=](double t) { return std::exp(-std::pow(t, shape)); },
          [=](std::mt19937_64& random) { return std::weibull_distribution(shape)(random); }};
}

inline latency_law pareto_law(double power, double shift) {
  return {[=](double t) { return t < shift ? 1 : std::pow(1 + t - shift, -power); },
          [=](std::mt19937_64& random) {
            return shift + std::expm1(std::exponential_distribution(power)(random));
          }};
}

inline latency_law mixed_law(const latency_law& usual, double share, const latency_law& other) {
  return {[=](double t) { return (1 - share) * usual.survival(t) + share * other.survival(t); },
          [=](std::mt19937_64& random) {
            return (std::bernoulli_distribution(share)(random) ? other : usual).draw(random);
          }};
}

inline latency_law lossy_law(const latency_law& usual, double lost) {
  return mixed_law(usual, lost,
                   {[](double) { return 1.0; },
                    [](std::mt19937_64&) { return std::numeric_limits<double>::infinity(); }});
}

inline std::map<std::string, latency_law> named_laws() {
  return {{"lognormal_0.5", lognormal_law(1, 0.5)},
          {"lognormal_1", lognormal_law(1, 1)},
          {"lognormal_2", lognormal_law(1, 2)},
          {"lognormal_0.5_lost5", lossy_law(lognormal_law(1, 0.5), 0.05)},
          {"lognormal_1_lost5", lossy_law(lognormal_law(1, 1), 0.05)},
          {"bimodal_slow10", mixed_law(lognormal_law(1, 0.25), 0.1, lognormal_law(20, 0.25))},
          {"bimodal_rare_fast", mixed_law(lognormal_law(1, 0.25), 0.8, lognormal_law(5, 0.5))},
          {"pareto_1.5", pareto_law(1.5, 1)},
          {"pareto_0.8", pareto_law(0.8, 1)},
          {"pareto_2.5_shift0.1", pareto_law(2.5, 0.1)},
          {"weibull_0.5", weibull_law(0.5)},
          {"weibull_2", weibull_law(2)},
          {"exponential", weibull_law(1)}};
}

}  // namespace flyball::test

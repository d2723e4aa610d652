// How good and how quick the restart advice is, on known distributions.
#include <chrono>
#include <span>
#include <string>
#include <vector>

#include <fmt/core.h>

#include "../../tests/resilience/latencies.hpp"
#include "experiments.hpp"
#include "resilience/restart/advice.hpp"
#include "resilience/restart/hazard.hpp"

namespace flyball::bench {
namespace {

double least_mean(const test::latency_law& law) {
  double least = law.mean_with_timeout(50);
  for (int i = 0; i < 1500; ++i) {
    least = std::min(least, law.mean_with_timeout(50 * std::pow(0.99, i)));
  }
  return least;
}

void restart_optima() {
  constexpr unsigned seeds = 1000;
  fmt::print(
      "| distribution | \"do not restart\" | mean within 5 % of the best | median timeout |\n"
      "|---|---|---|---|\n");
  for (const auto& [name, law] : test::named_laws()) {
    const double best = least_mean(law);
    std::vector<double> timeouts;
    double near = 0;
    for (unsigned seed = 0; seed < seeds; ++seed) {
      // Other seeds than the tests'.
      const auto timeout = advise_restart(law.sample(1000, seeds + seed)).restart_after;
      if (timeout) timeouts.push_back(timeout->count());
      near += timeout && law.mean_with_timeout(timeout->count()) <= 1.05 * best ? 1 : 0;
    }
    // Where the mean keeps falling with the timeout, there is no best one.
    const bool has_best = law.mean_with_timeout(1e-9) > best;
    const bool usually = 2 * timeouts.size() > seeds;
    fmt::print("| `{}` | {:.1f} % | {} | {} |\n", name,
               100 - 100 * static_cast<double>(timeouts.size()) / seeds,
               usually && has_best ? fmt::format("{:.1f} %", 100 * near / seeds) : "",
               usually ? fmt::format("{:.3g}", quantile(timeouts, 0.5)) : "");
  }
}

// The best of several, each on a new sample so that the processor cannot learn its branches.
template <class F>
double least_milliseconds(std::size_t count, const F& work) {
  seconds least = seconds::max();
  for (unsigned seed = 0; seed < 7; ++seed) {
    auto attempts = test::lognormal_law(1, 1).sample(count, seed);
    const auto began = std::chrono::steady_clock::now();
    work(std::span(attempts));
    least = std::min<seconds>(least, std::chrono::steady_clock::now() - began);
  }
  return 1000 * least.count();
}

void restart_speed() {
  fmt::print(
      "| durations | advice | as a multiple of sorting them | with the hazard curve |\n"
      "|---|---|---|---|\n");
  for (const std::size_t count : {1'000U, 10'000U, 100'000U, 1'000'000U}) {
    const double sorting = least_milliseconds(count, [](std::span<timed_attempt> attempts) {
      std::ranges::sort(attempts, {}, &timed_attempt::duration);
    });
    const double advice =
        least_milliseconds(count, [](const auto& attempts) { return advise_restart(attempts); });
    const double full = least_milliseconds(count, [](const auto& attempts) {
      const detail::life_table table(attempts);
      return std::pair(advise_restart(attempts, table, {}), fit_hazard(table));
    });
    fmt::print("| {} | {:.2f} ms | {:.1f} | {:.0f} ms |\n", count, advice, advice / sorting, full);
  }
}

const bool restart_advice_added =
    add_experiments({{"restart-optima", restart_optima}, {"restart-speed", restart_speed}});

}  // namespace
}  // namespace flyball::bench

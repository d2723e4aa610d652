#include "measure.hpp"

#include <algorithm>
#include <chrono>
#include <cstdint>

#include <tbb/info.h>

namespace bench {
namespace {

[[gnu::noinline]] void compute(std::uint64_t steps) {
  for (std::uint64_t value = 1; steps > 0; --steps) {
    value = value * 6364136223846793005U + 1;
    benchmark::DoNotOptimize(value);
  }
}

}  // namespace

void microsecond_task() {
  using namespace std::chrono_literals;
  using steady = std::chrono::steady_clock;
  static const std::uint64_t steps = [] {
    constexpr std::uint64_t trial = 2'000'000;
    flyball::seconds best = 1h;
    for (int i = 0; i < 5; ++i) {
      const auto start = steady::now();
      compute(trial);
      best = std::min<flyball::seconds>(best, steady::now() - start);
    }
    return static_cast<std::uint64_t>(trial * (1us / best));
  }();
  compute(steps);
}

std::size_t cores() { return static_cast<std::size_t>(tbb::info::default_concurrency()); }

}  // namespace bench

// What the files of bench_tasks share.
#pragma once

#include <cstddef>
#include <string>

#include <benchmark/benchmark.h>

#include <flyball/options.hpp>

namespace bench {

inline constexpr std::size_t million = 1'000'000;

// A fixed amount of computation that takes a microsecond on an idle core. The first call times it.
void microsecond_task();

[[nodiscard]] std::size_t cores();

// A size of 0 leaves the tuner on.
[[nodiscard]] inline flyball::options sized(std::size_t size, flyball::options options = {}) {
  if (size > 0) options.min_threads = options.max_threads = size;
  return options;
}

template <class F, class... Arguments>
void add(const std::string& name, F run, Arguments... arguments) {
  benchmark::RegisterBenchmark(name.c_str(), run, arguments...)
      ->Iterations(1)
      ->MeasureProcessCPUTime()
      ->UseRealTime();
}

void add_recursion();
void add_handoffs();

}  // namespace bench

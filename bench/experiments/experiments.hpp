// The experiments behind the docs. Each prints Markdown, and writes its charts to the present
// folder.
#pragma once

#include <algorithm>
#include <cstddef>
#include <fstream>
#include <string>
#include <vector>

#include "chart.hpp"

namespace flyball::bench {

void figure_5();
void theorem_1();
void figure_14();

void competitor();
void instances();
void wrong_decisions();

void random_benchmark();

void pool_against_mva();
void cpu_bound();

inline void save(const charts::chart& picture, const std::string& name) {
  std::ofstream(name) << charts::to_svg(picture);
}

inline double quantile(std::vector<double> values, double share) {
  std::ranges::sort(values);
  return values.at(static_cast<std::size_t>(share * static_cast<double>(values.size() - 1)));
}

}  // namespace flyball::bench

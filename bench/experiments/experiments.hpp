// The experiments behind the docs. Each prints Markdown, and writes its charts to the present
// folder.
#pragma once

#include <algorithm>
#include <cstddef>
#include <fstream>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "chart.hpp"

namespace flyball::bench {

using experiment_list = std::map<std::string_view, void (*)()>;

[[nodiscard]] inline experiment_list& experiments() {
  static experiment_list all;
  return all;
}

// Each file adds its own: `const bool added = add_experiments({{"figure-5", figure_5}});`
inline bool add_experiments(experiment_list more) {
  experiments().merge(more);
  return true;
}

inline void save(const charts::chart& picture, const std::string& name) {
  std::ofstream(name) << charts::to_svg(picture);
}

inline double quantile(std::vector<double> values, double share) {
  std::ranges::sort(values);
  return values.at(static_cast<std::size_t>(share * static_cast<double>(values.size() - 1)));
}

}  // namespace flyball::bench

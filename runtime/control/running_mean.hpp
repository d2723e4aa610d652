#pragma once

#include <algorithm>

namespace flyball::detail {

struct running_mean {
  // Remembers at most `memory` earlier samples.
  void add(double value, double weight, double memory) {
    count = std::min(count, memory) + weight;
    mean += (value - mean) * (weight / count);
  }

  double mean = 0;
  double count = 0;
};

}  // namespace flyball::detail

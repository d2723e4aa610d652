// Runs one experiment by name. scripts/bench puts the output into the docs.
#include <iostream>
#include <span>
#include <string_view>

#include "experiments.hpp"

int main(int argc, char** argv) {
  const auto& experiments = flyball::bench::experiments();
  const std::span words(argv, static_cast<std::size_t>(argc));
  if (words.size() == 2 && experiments.contains(words[1])) {
    experiments.at(words[1])();
    return 0;
  }
  std::cerr << "usage: bench_experiments NAME, one of:";
  for (const auto& [name, run] : experiments) std::cerr << ' ' << name;
  std::cerr << '\n';
  return 2;
}

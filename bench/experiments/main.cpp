// Runs one experiment by name. scripts/bench puts the output into the docs.
#include <iostream>
<<<<<<< Updated upstream
#include <map>
=======
>>>>>>> Stashed changes
#include <span>
#include <string_view>

#include "experiments.hpp"

int main(int argc, char** argv) {
<<<<<<< Updated upstream
  namespace bench = flyball::bench;
  const std::map<std::string_view, void (*)()> experiments{
      {"figure-5", bench::figure_5},
      {"theorem-1", bench::theorem_1},
      {"figure-14", bench::figure_14},
      {"competitor", bench::competitor},
      {"instances", bench::instances},
      {"wrong-decisions", bench::wrong_decisions},
      {"random-systems", bench::random_benchmark},
      {"pool-against-mva", bench::pool_against_mva},
      {"cpu-bound", bench::cpu_bound}};
=======
  const auto& experiments = flyball::bench::experiments();
>>>>>>> Stashed changes
  const std::span words(argv, static_cast<std::size_t>(argc));
  if (words.size() == 2 && experiments.contains(words[1])) {
    experiments.at(words[1])();
    return 0;
  }
<<<<<<< Updated upstream
  std::cerr << "usage: bench_control NAME, one of:";
=======
  std::cerr << "usage: bench_experiments NAME, one of:";
>>>>>>> Stashed changes
  for (const auto& [name, run] : experiments) std::cerr << ' ' << name;
  std::cerr << '\n';
  return 2;
}

// Bursts of work with gaps between them, under fixed and adaptive idle timeouts.
#include <array>
#include <deque>
#include <random>
#include <thread>

#include <fmt/core.h>

#include <flyball/pool.hpp>
#include <flyball/resource_pool.hpp>
#include <flyball/this_task.hpp>

#include "experiments.hpp"

namespace flyball::bench {
namespace {

using namespace std::chrono_literals;

struct bursty_pool {
  explicit bursty_pool(const idle_options& idle)
      : workers({.idle = idle}), links(workers, {.open = [] { return 0; }, .idle = idle}) {}

  pool workers;
  resource_pool<int> links;
  double idle_threads = 0;
  double idle_links = 0;
};

void idle_bursts() {
  // The default timeouts, and the gaps, run 25 times faster than life.
  constexpr double speed = 25;
  constexpr int burst = 16;
  const idle_options usual;
  const auto between = [&](seconds least, seconds most) {
    return idle_options{usual.initial / speed, least / speed, most / speed,
                        usual.bump_threshold / speed};
  };
  const std::array names{"fixed, 0.25 s", "fixed, 2 s", "fixed, 30 s", "adaptive"};
  std::deque<bursty_pool> rivals;
  for (const seconds fixed : {usual.min, usual.initial, usual.max}) {
    rivals.emplace_back(between(fixed, fixed));
  }
  rivals.emplace_back(between(usual.min, usual.max));

  std::mt19937 random(1);  // NOLINT(cert-msc*): the experiment is to be repeatable
  double samples = 0;
  for (int round = 1; round <= 100; ++round) {
    for (bursty_pool& one : rivals) {
      for (int i = 0; i < burst; ++i) {
        one.workers.post([&one] {
          const blocking_scope waiting;
          const auto link = one.links.acquire();
          std::this_thread::sleep_for(10ms);
        });
      }
    }
    for (bursty_pool& one : rivals) one.workers.wait();
    const seconds gap = round % 10 == 0 ? 60s : 1s * std::uniform_real_distribution<>(1, 4)(random);
    const auto next = std::chrono::steady_clock::now() + gap / speed;
    for (; std::chrono::steady_clock::now() < next; ++samples) {
      std::this_thread::sleep_for(2ms);
      for (bursty_pool& one : rivals) {
        one.idle_threads += static_cast<double>(one.workers.stats().threads);
        one.idle_links += static_cast<double>(one.links.stats().idle);
      }
    }
  }
  fmt::print(
      "| timeout | threads started | mean idle threads | resources opened | mean idle resources "
      "|\n|---|---|---|---|---|\n");
  for (std::size_t i = 0; i < rivals.size(); ++i) {
    fmt::print("| {} | {} | {:.1f} | {} | {:.1f} |\n", names.at(i),
               rivals[i].workers.stats().threads_started, rivals[i].idle_threads / samples,
               rivals[i].links.stats().opened, rivals[i].idle_links / samples);
  }
}

const bool idle_bursts_added = add_experiments({{"idle-bursts", idle_bursts}});

}  // namespace
}  // namespace flyball::bench

// Three HTTP servers on loopback that stall now and then, asked in several ways.
#include <atomic>
#include <chrono>
#include <functional>
#include <map>
#include <ranges>
#include <string>
#include <vector>

#include <fmt/core.h>

#include <flyball/replicas.hpp>
#include <flyball/restart.hpp>

#include "../../tests/resilience/live/http_replica.hpp"
#include "experiments.hpp"

namespace flyball::bench {
namespace {

class stalling_servers {
 public:
  stalling_servers() {
    for (const unsigned i : {1U, 2U, 3U}) {
      servers_.try_emplace(std::to_string(i), test::replica_habits{.stall_share = 0.02, .seed = i});
    }
  }

  bool get(const std::string& replica, const std::stop_token& stop) {
    ++sent_;
    return !servers_.at(replica).get(stop).empty();
  }
  void kill(const std::string& replica) { servers_.at(replica).kill(); }

  // From eight clients, each waiting for its answer. `call` is given the request's number.
  void measure(const char* title, const std::function<void(std::size_t)>& call) {
    std::vector<double> times(requests);
    std::atomic<int> lost{0};
    pool({.min_threads = 8, .max_threads = 8})
        .for_each(std::views::iota(std::size_t{0}, requests), [&](std::size_t i) {
          const auto began = std::chrono::steady_clock::now();
          try {
            call(i);
          } catch (const std::exception&) {
            ++lost;
          }
          times[i] = 1000 * seconds(std::chrono::steady_clock::now() - began).count();
        });
    fmt::print("| {} | {:.1f} ms | {:.1f} ms | {:.1f} ms | {:.1f} % | {} |\n", title,
               quantile(times, 0.5), quantile(times, 0.99), quantile(times, 0.999),
               100.0 * sent_ / requests - 100, lost.load());
  }

  static constexpr std::size_t requests = 10'000;

 private:
  std::map<std::string, test::http_replica> servers_;
  std::atomic<int> sent_{0};
};

void ask_a_replica_set(const char* title, bool kill) {
  stalling_servers servers;
  const auto get = std::bind_front(&stalling_servers::get, &servers);
  pool workers({.min_threads = 16, .max_threads = 16});
  replica_set set(workers, {"1", "2", "3"}, get);
  servers.measure(title, [&](std::size_t i) {
    if (kill && i == stalling_servers::requests / 2) {
      servers.kill(std::ranges::max(set.status(), {}, &replica_status::attempts).name);
    }
    set.submit(get).get();
  });
}

void ask_a_restarter(const char* title, when_slow action) {
  stalling_servers servers;
  pool workers({.min_threads = 16, .max_threads = 16});
  restarter calls(workers, {.action = action});
  servers.measure(title, [&](std::size_t) {
    calls.submit(std::bind_front(&stalling_servers::get, &servers, "1")).get();
  });
}

void stalling_replicas() {
  fmt::print("| | median | p99 | p99.9 | extra requests | lost |\n|---|---|---|---|---|---|\n");
  stalling_servers servers;
  servers.measure("each server in turn, no timeout",
                  [&](std::size_t i) { servers.get(std::to_string(1 + i % 3), {}); });
  ask_a_replica_set("`replica_set`", false);
  ask_a_replica_set("the same, the busiest killed halfway", true);
  ask_a_restarter("`restarter` on one server, restarting", when_slow::restart);
  ask_a_restarter("the same, hedging", when_slow::hedge);
}

const bool stalling_replicas_added = add_experiments({{"stalling-replicas", stalling_replicas}});

}  // namespace
}  // namespace flyball::bench

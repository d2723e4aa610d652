// The live monitor: what many nodes cost, and how soon it sees real servers die and return.
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <ctime>
#include <deque>
#include <filesystem>
#include <random>
#include <thread>

#include <fmt/core.h>

#include <flyball/liveness.hpp>
#include <flyball/pool.hpp>

#include "experiments.hpp"
#include "loopback_port.hpp"
#include "support/files.hpp"

namespace flyball::bench {
namespace {

using namespace std::chrono_literals;

// Seconds until `count` reaches `wanted`.
double time_until_count(const std::atomic<int>& count, int wanted) {
  const auto start = std::chrono::steady_clock::now();
  while (count < wanted) std::this_thread::sleep_for(500us);
  return seconds(std::chrono::steady_clock::now() - start).count();
}

void liveness_scale() {
  fmt::print(
      "| nodes | pings a second | share of a core | threads added | 1 % die: last report | bound "
      "|\n|---|---|---|---|---|---|\n");
  for (const int nodes : {1000, 100'000}) {
    pool workers;
    std::atomic<bool> outage = false;
    std::atomic<int> failed = 0;
    const auto count_threads = [] {
      return std::ranges::distance(std::filesystem::directory_iterator("/proc/self/task"));
    };
    const auto threads_before = count_threads();
    liveness_monitor monitor(
        workers, {.probing = {.goal = latency_target{2s}, .worst_case = 5s, .ping_timeout = 200ms},
                  .ping =
                      [&](const std::string& node, std::uint64_t sequence) {
                        if (!outage || !node.ends_with("99")) monitor.ping_response(node, sequence);
                      },
                  .on_failed = [&](const std::string&) { ++failed; }});
    for (int i = 0; i < nodes; ++i) monitor.add(std::to_string(i));
    std::this_thread::sleep_for(2s);
    constexpr seconds watched = 4s;
    const std::uint64_t pings_before = monitor.stats().pings;
    const std::clock_t cpu_before = std::clock();
    std::this_thread::sleep_for(watched);
    const double cpu = static_cast<double>(std::clock() - cpu_before) / CLOCKS_PER_SEC;
    const auto pings = static_cast<double>(monitor.stats().pings - pings_before);
    outage = true;
    const double last_report = time_until_count(failed, nodes / 100);
    fmt::print("| {} | {:.0f} | {:.1f} % | {} | {:.2f} s | 5 s |\n", nodes, pings / watched.count(),
               100 * cpu / watched.count(), count_threads() - threads_before, last_report);
  }
}

// A process that accepts connections. The port stays reserved while there is none.
class server_process {
 public:
  server_process() { start(); }
  server_process(const server_process&) = delete;
  server_process(server_process&&) = delete;
  server_process& operator=(const server_process&) = delete;
  server_process& operator=(server_process&&) = delete;
  ~server_process() { stop(); }

  [[nodiscard]] std::string name() const { return port_.name(); }
  void start() {
    const detail::descriptor listener = port_.listen();
    child_ = fork();
    while (child_ == 0) close(accept(listener.get(), nullptr, nullptr));
  }
  void stop() {
    if (child_ > 0 && kill(child_, SIGKILL) == 0) waitpid(child_, nullptr, 0);
    child_ = -1;
  }

 private:
  workloads::loopback_port port_;
  pid_t child_ = -1;
};

void liveness_loopback() {
  constexpr int kills = 30;
  std::deque<server_process> servers(10);
  pool workers;
  std::atomic<int> reports = 0;
  const auto count = [&](const std::string&) { ++reports; };
  liveness_monitor monitor(
      workers,
      {.probing = {.goal = latency_target{350ms}, .worst_case = 750ms, .ping_timeout = 50ms},
       .on_failed = count,
       .on_recovered = count});
  for (const server_process& server : servers) monitor.add(server.name());
  std::mt19937 random(1);  // NOLINT(cert-msc*): the experiment is to be repeatable
  std::vector<double> deaths;
  std::vector<double> returns;
  for (int i = 0; i < kills; ++i) {
    server_process& victim =
        servers[std::min(random() % servers.size(), random() % servers.size())];
    std::this_thread::sleep_for(1ms * (random() % 400));
    victim.stop();
    deaths.push_back(time_until_count(reports, 2 * i + 1));
    std::this_thread::sleep_for(1ms * (random() % 400));
    victim.start();
    returns.push_back(time_until_count(reports, 2 * i + 2));
  }
  fmt::print("| {} times each | median | longest | bound |\n|---|---|---|---|\n", kills);
  for (const auto& [event, times] :
       {std::pair("killed", deaths), std::pair("restarted", returns)}) {
    fmt::print("| {} | {:.0f} ms | {:.0f} ms | 750 ms |\n", event, 1e3 * quantile(times, 0.5),
               1e3 * quantile(times, 1));
  }
}

const bool liveness_added =
    add_experiments({{"liveness-scale", liveness_scale}, {"liveness-loopback", liveness_loopback}});

}  // namespace
}  // namespace flyball::bench

#include "common/workload_session.hpp"

#include <cmath>
#include <csignal>

#include <fmt/core.h>

#include "common/status_line.hpp"

namespace flyball::cli {
namespace {

using namespace std::chrono_literals;

volatile std::sig_atomic_t run_interrupted_by = 0;

void catch_interruptions() {
  struct sigaction action{};
  action.sa_handler = [](int number) { run_interrupted_by = number; };
  // A second one ends the process at once, and with it its children and its nameless files.
  action.sa_flags = static_cast<int>(SA_RESETHAND | SA_RESTART);
  sigaction(SIGINT, &action, nullptr);
  sigaction(SIGTERM, &action, nullptr);
}

}  // namespace

std::vector<parameter> workload_parameters(std::string names, std::vector<parameter> own) {
  own.insert(own.begin(), {"WORKLOAD", "NAME", std::move(names), true});
  own.insert(
      own.end(),
      {{"--delay", "TIME", "The part of each task that is spent away from the bottleneck"},
       {"--slots", "N", "lock: the connections (16)"},
       {"--budget", "MIB", "memory: the budget, of which a task needs half a MiB (12)"},
       {"--bandwidth", "MBIT", "network: the link's megabits per second (200)"},
       {"--scratch", "FOLDER", "memory, disk: where the scratch file goes ($TMPDIR or /var/tmp)"},
       json_flag()});
  return own;
}

workloads::workload_options workload_of(const arguments& given) {
  workloads::workload_options load{.name = *given.text("WORKLOAD"),
                                   .delay = given.time("--delay", 0s, 1s),
                                   .scratch = given.text("--scratch").value_or("")};
  load.slots = given.count("--slots", 1, workloads::most_threads).value_or(load.slots);
  load.budget_mib = given.count("--budget", 1, 128).value_or(load.budget_mib);
  load.megabits = given.count("--bandwidth", 10, 100'000).value_or(load.megabits);
  return load;
}

seconds length_of(const arguments& given, std::string_view name, seconds usual) {
  return given.time(name, 100ms, 24h).value_or(usual);
}

std::vector<workloads::sample> watch_run(workloads::rig& rig, const workloads::plan& run) {
  catch_interruptions();
  status_line live;
  std::vector<workloads::sample> recent;
  return rig.run(run, [&](const workloads::sample& latest) {
    const seconds now = latest.when.to;
    recent.push_back(latest);
    std::erase_if(recent, [&](const workloads::sample& old) { return old.when.to < now - 1s; });
    const workloads::sample lately = workloads::combine(recent, {0s, now});
    const std::string line =
        fmt::format("{:6.1f} s  {:<13}  limit {:3.0f}  {:7.0f} tasks/s  utilisation {:3.0f} %",
                    now.count(), run.threads ? "fixed" : to_string(latest.state), latest.limit,
                    lately.throughput, 100 * lately.utilization);
    live.show(line);
    if (!live.on_terminal() && std::floor(now.count()) > std::floor(latest.when.from.count())) {
      fmt::print(stderr, "{}\n", line);
    }
    return run_interrupted_by == 0;
  });
}

int interruption_status() { return run_interrupted_by == 0 ? 0 : 128 + run_interrupted_by; }

}  // namespace flyball::cli

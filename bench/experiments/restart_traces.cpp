// Restart on real latencies: fitted on the first half of each series, and replayed on the second.
#include <cmath>
#include <filesystem>
#include <limits>
#include <map>
#include <random>
#include <span>
#include <string>
#include <vector>

#include <fmt/core.h>

#include <flyball/restart.hpp>

#include "experiments.hpp"
#include "support/csv.hpp"

namespace flyball::bench {
namespace {

struct latency_trace {
  const char* title;
  const char* file;
  const char* column;
  std::vector<const char*> keys;  // the columns that name a series
  bool shuffled = false;
};

std::vector<std::vector<double>> read_latency_series(const latency_trace& trace) {
  constexpr std::size_t shortest = 100;
  const auto table = detail::read_csv(std::filesystem::path(FLYBALL_REFERENCE_DATA) / trace.file,
                                      std::size_t{1} << 20U);
  const auto ok = table.find("ok");
  std::map<std::string, std::vector<double>> by_key;
  for (const detail::csv_row& row : table.rows) {
    std::string key;
    for (const char* column : trace.keys) key += row.fields[table.find(column).value()] + ",";
    const double time = table.number(row, table.find(trace.column).value());
    if (time > 0 && (!ok || table.flag(row, *ok))) by_key[key].push_back(time);
  }
  std::vector<std::vector<double>> series;
  for (auto& [key, times] : by_key) {
    if (trace.shuffled) std::ranges::shuffle(times, std::mt19937(series.size()));
    if (times.size() >= shortest) series.push_back(std::move(times));
  }
  return series;
}

struct replayed_timeout {
  double mean = 0;
  double p99 = 0;
  double extra = 0;
};

// A call starts at each measurement. A restart takes the next one, so slow spells stay slow.
replayed_timeout replay_timeout(std::span<const double> times, double timeout) {
  const std::size_t most_restarts = restarter_options().max_attempts - 1;
  const auto count = static_cast<double>(times.size());
  replayed_timeout found;
  std::vector<double> results;
  for (std::size_t call = 0; call < times.size(); ++call) {
    std::size_t restarts = 0;
    const auto attempt = [&] { return times[(call + restarts) % times.size()]; };
    double lost = 0;
    for (; restarts < most_restarts && attempt() > timeout; ++restarts) lost += timeout;
    results.push_back(lost + attempt());
    found.mean += results.back() / count;
    found.extra += static_cast<double>(restarts) / count;
  }
  found.p99 = quantile(results, 0.99);
  return found;
}

constexpr double no_timeout = std::numeric_limits<double>::infinity();

template <bool HeedsWarning>
double advised_timeout(const std::vector<double>& times) {
  std::vector<timed_attempt> attempts;
  attempts.reserve(times.size());
  for (const double time : times) attempts.push_back({.duration = seconds(time)});
  const restart_advice advice = advise_restart(attempts);
  if (HeedsWarning && advice.slow_spells) return no_timeout;
  return advice.restart_after.value_or(seconds(no_timeout)).count();
}

double p95_timeout(const std::vector<double>& times) { return quantile(times, 0.95); }

void print_replay(const std::string& label, const std::vector<std::vector<double>>& series,
                  double (*choose)(const std::vector<double>&)) {
  constexpr double noticeable = 0.02;
  const auto count = static_cast<double>(series.size());
  replayed_timeout logs;
  std::vector<double> means;
  int restarted = 0;
  for (const std::vector<double>& times : series) {
    const auto middle = times.begin() + std::ssize(times) / 2;
    const double timeout = choose({times.begin(), middle});
    const replayed_timeout without = replay_timeout({middle, times.end()}, no_timeout);
    const replayed_timeout with = replay_timeout({middle, times.end()}, timeout);
    restarted += timeout < no_timeout ? 1 : 0;
    means.push_back(with.mean / without.mean);
    logs.mean += std::log(means.back()) / count;
    logs.p99 += std::log(with.p99 / without.p99) / count;
    logs.extra += with.extra / count;
  }
  fmt::print("| {} | {} of {} | {:.2f} | {:.2f} | {:.0f} % | {} | {} | {:.2f} |\n", label,
             restarted, series.size(), std::exp(logs.mean), std::exp(logs.p99), 100 * logs.extra,
             std::ranges::count_if(means, [](double mean) { return mean < 1 - noticeable; }),
             std::ranges::count_if(means, [](double mean) { return mean > 1 + noticeable; }),
             std::ranges::max(means));
}

void restart_traces() {
  fmt::print(
      "| data | timeout | series with one | mean | p99 | extra attempts | better | worse | worst "
      "mean |\n|---|---|---|---|---|---|---|---|---|\n");
  for (const latency_trace& trace : std::vector<latency_trace>{
           {"round trips", "latency_seattle_rtt.csv", "rtt_s", {"source", "target"}},
           {"round trips, shuffled",
            "latency_seattle_rtt.csv",
            "rtt_s",
            {"source", "target"},
            true},
           {"web sites", "latency_http.csv", "latency_ms", {"site"}},
           {"language models, first token", "latency_llm_api.csv", "first_token_ms", {"endpoint"}},
           {"language models, whole", "latency_llm_api.csv", "total_ms", {"endpoint"}}}) {
    const auto series = read_latency_series(trace);
    print_replay(std::string(trace.title) + " | advised", series, advised_timeout<false>);
    print_replay("| advised, unless warned", series, advised_timeout<true>);
    print_replay("| p95", series, p95_timeout);
  }
}

const bool restart_traces_added = add_experiments({{"restart-traces", restart_traces}});

}  // namespace
}  // namespace flyball::bench

// Enriches an event file through HTTP calls, then compares with two guessed pool sizes.
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <exception>
#include <span>
#include <thread>

#include <fmt/core.h>

#include "enrich.hpp"
#include "support/files.hpp"

namespace {

using namespace std::chrono_literals;
using steady = std::chrono::steady_clock;

struct result {
  std::size_t threads = 0;
  double rate = 0;
  flyball::seconds response_time{0};
  std::vector<std::string> regions;
};

result measure(const flyball::options& options, const std::vector<demo::event>& events,
               demo::lookup_service& service) {
  const bool terminal = isatty(STDERR_FILENO) == 1;
  flyball::pool pool(options);
  const steady::time_point start = steady::now();
  // Not a timer of the pool: its runs would be counted as events.
  const std::jthread progress([&](const std::stop_token& stop) {
    for (int tick = 1; options.min_threads < options.max_threads && !stop.stop_requested();
         ++tick) {
      std::this_thread::sleep_for(250ms);
      if (!terminal && tick % 4 != 0) continue;
      const flyball::stats now = pool.stats();
      fmt::print(stderr, "{}{:5.1f} s  {:<13}  limit {:>4}  {:>6.0f} events/s  {:>7} of {}{}",
                 terminal ? "\r" : "", flyball::seconds(steady::now() - start).count(),
                 to_string(now.state), now.limit, now.throughput, now.succeeded, events.size(),
                 terminal && !stop.stop_requested() ? "" : "\n");
    }
  });
  result got{.regions = demo::enrich(pool, events, service.port())};
  got.rate = static_cast<double>(events.size()) / flyball::seconds(steady::now() - start).count();
  got.response_time = service.take_response_time();
  got.threads = pool.stats().limit;
  return got;
}

void print_row(const char* name, const result& got) {
  fmt::print("{:<24}{:>8}{:>10}{:>11.0f}{:>17.1f} ms\n", name, got.threads, got.regions.size(),
             got.rate, 1e3 * got.response_time.count());
}

// Both ends of every connection are in this process.
void allow_many_sockets() {
  rlimit files{};
  if (getrlimit(RLIMIT_NOFILE, &files) != 0) return;
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
}

void run(const char* output, const char* input) {
  constexpr std::size_t oversized = 256;
  const demo::event_file file =
      input != nullptr ? demo::read_events(input) : demo::generate_events();
  flyball::detail::require_replaceable(output);
  allow_many_sockets();
  demo::lookup_service service;
  fmt::print(stderr,
             "The lookup service has {} workers of {} ms behind a {} ms delay. The pool is told "
             "none of that.\n",
             demo::lookup_service::workers, demo::lookup_service::work.count(),
             demo::lookup_service::delay.count());

  const result tuned = measure({}, file.events, service);
  demo::write_enriched(output, file, tuned.regions);
  fmt::print("Enriched {} rows into {}\n", tuned.regions.size(), output);

  fmt::print(stderr, "Now two fixed pools, each on a few seconds' worth of the events.\n");
  const auto fixed = [&](std::size_t threads) {
    const std::size_t count = std::min({file.events.size(), 300 * threads, std::size_t{12'000}});
    const std::vector sample(file.events.begin(),
                             file.events.begin() + static_cast<std::ptrdiff_t>(count));
    return measure({.min_threads = threads, .max_threads = threads}, sample, service);
  };
  const result small = fixed(flyball::pool().stats().limit);
  const result large = fixed(oversized);
  fmt::print("\n{:<24}{:>8}{:>10}{:>11}{:>20}\n", "pool", "threads", "events", "events/s",
             "service response");
  print_row("flyball, self-tuned", tuned);
  print_row("one thread per core", small);
  print_row("oversized", large);
}

}  // namespace

int main(int argc, char** argv) {
  const std::span words(argv, static_cast<std::size_t>(argc));
  try {
    if (argc != 2 && argc != 3)
      throw std::invalid_argument("usage: flyball_demo OUT.csv [EVENTS.csv]");
    run(words[1], argc == 3 ? words[2] : nullptr);
  } catch (const std::exception& error) {
    static_cast<void>(std::fputs((std::string(error.what()) + "\n").c_str(), stderr));
    return 2;
  }
}

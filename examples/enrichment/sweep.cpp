// Runs the deployment at fixed sizes and then tuned, prints a table and draws enrichment.svg. With
// --check it only enriches a few events and reads them back. The servers come from with-servers.
#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <exception>
#include <fstream>
#include <set>
#include <span>
#include <string_view>
#include <vector>

#include <fmt/core.h>

#include <flyball/redis.hpp>
#include <flyball/stream.hpp>

#include "chart.hpp"
#include "enrich.hpp"

namespace enrichment {
namespace {

using namespace std::chrono_literals;
namespace redis = flyball::redis;

std::string setting(const char* name) {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): nothing sets any
  if (value == nullptr)
    throw std::runtime_error(fmt::format("{} is not set; use scripts/enrichment", name));
  return value;
}

void feed(const deployment& where, std::size_t count) {
  constexpr std::size_t hosts = 10'000;
  std::vector<redis::field_list> events;
  events.reserve(count);
  for (std::size_t number = 0; number < count; ++number) {
    events.push_back(
        {{"event", std::to_string(number)}, {"host", fmt::format("host-{}", number % hosts)}});
  }
  redis::producer({.url = where.redis_url, .stream = where.events}).add_all(events);
}

// The final limit, and the results per second from `skip` to `end`.
flyball::charts::point measure(const deployment& where, std::optional<std::size_t> threads,
                               flyball::seconds skip, flyball::seconds end) {
  const auto began = std::chrono::steady_clock::now();
  std::stop_source enough;
  flyball::charts::point got;
  enrich(where, threads, enough.get_token(), [&](std::size_t limit) {
    const flyball::seconds now = std::chrono::steady_clock::now() - began;
    if (now > end) enough.request_stop();
    if (now > skip && now <= end)
      got = {static_cast<double>(limit), got.y + 1 / (end - skip).count()};
  });
  return got;
}

void sweep(const deployment& where) {
  constexpr std::size_t more_than_enough = 100'000;
  feed(where, more_than_enough);
  std::vector<flyball::charts::point> curve;
  for (const std::size_t threads : {2U, 4U, 8U, 12U, 16U, 20U, 32U, 64U, 128U}) {
    fmt::print(stderr, "{} threads\n", threads);
    curve.push_back(measure(where, threads, 1s, 4s));
  }
  fmt::print(stderr, "tuned\n");
  const flyball::charts::point tuned = measure(where, std::nullopt, 0s, 30s);
  const double best = std::ranges::max(curve, {}, &flyball::charts::point::y).y;

  fmt::print("| threads | events per second | share of the best |\n|---|---|---|\n");
  for (const auto& [threads, rate] : curve) {
    fmt::print("| {} | {:.0f} | {:.0f} % |\n", threads, rate, 100 * rate / best);
  }
  fmt::print("| tuned, ending at {} | {:.0f} | {:.0f} % |\n", tuned.x, tuned.y,
             100 * tuned.y / best);
  std::ofstream("enrichment.svg") << flyball::charts::to_svg(
      {.title = "Enriching events from Redis in PostgreSQL",
       .x = {.title = "threads", .logarithmic = true},
       .y = {.title = "events per second"},
       .lines = {{"fixed sizes", curve, flyball::charts::mark::line_and_dots},
                 {"flyball's choice", {tuned}, flyball::charts::mark::dots}}});
}

void check(const deployment& where) {
  constexpr std::size_t count = 500;
  feed(where, count);
  enrich(where, std::nullopt, {}, [](std::size_t) {});
  std::set<std::string> right;
  flyball::from(
      redis::consumer(
          {.url = where.redis_url, .stream = where.results, .group = "check", .drain = true}))
      .run([&](const redis::entry& result) {
        if (result.at("owner") == "owner of " + result.at("host")) right.insert(result.at("event"));
      });
  fmt::print("{} of {} events were enriched\n", right.size(), count);
}

}  // namespace
}  // namespace enrichment

int main(int argc, char** argv) {
  using namespace enrichment;
  try {
    const std::span words(argv, static_cast<std::size_t>(argc));
    const deployment where{.redis_url = setting("REDIS_URL"),
                           .postgres_url = setting("POSTGRES_URL")};
    (std::string_view(words.back()) == "--check" ? check : sweep)(where);
  } catch (const std::exception& error) {
    fmt::print(stderr, "{}\n", error.what());
    return 1;
  }
}

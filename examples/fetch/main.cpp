// Fetches from nginx through libcurl on one I/O thread. The code to copy is in fetcher.hpp.
//
//   examples/fetch/with-nginx example_fetch            prints the limiter's decisions
//   examples/fetch/with-nginx example_fetch --sweep    compares it with fixed counts
//   examples/fetch/with-nginx example_fetch --check    a short run
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <exception>
#include <numeric>
#include <span>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include <fmt/core.h>

#include "fetcher.hpp"

namespace {

constexpr std::size_t most_in_flight = 8000;
constexpr std::size_t tuned_seconds = 56;
constexpr std::size_t fixed_seconds = 4;
constexpr std::size_t warm_up_seconds = 2;

struct tally {
  double succeeded = 0;
  double failed = 0;
  double latency = 0;  // the sum for the successes, in seconds
};

// What ended in each second.
std::vector<tally> run(const std::string& url, flyball::controller_options bounds,
                       std::size_t seconds) {
  std::vector<tally> seen(seconds);
  const auto began = fetch::steady::now();
  fetch::fetcher client(url, std::move(bounds), [&](const fetch::response& answer) {
    const auto second =
        static_cast<std::size_t>((fetch::steady::now() - began) / std::chrono::seconds(1));
    if (second >= seen.size()) return;
    ++(answer.status == 200 ? seen[second].succeeded : seen[second].failed);
    if (answer.status == 200) seen[second].latency += answer.took.count();
  });
  client.run_for(std::chrono::seconds(seconds));
  return seen;
}

tally per_second(std::span<const tally> seen) {
  const auto count = static_cast<double>(seen.size());
  return std::accumulate(seen.begin(), seen.end(), tally(), [count](tally sum, const tally& one) {
    return tally{.succeeded = sum.succeeded + one.succeeded / count,
                 .failed = sum.failed + one.failed / count,
                 .latency = sum.latency + one.latency / count};
  });
}

void print_row(const std::string& name, const tally& mean, double best) {
  // By Little's law, the latency that ends in a second is the number in flight.
  fmt::print("| {} | {:.0f} | {:.0f} | {:.0f} % | {:.0f} ms | {:.0f} |\n", name, mean.latency,
             mean.succeeded, 100 * mean.succeeded / best, 1000 * mean.latency / mean.succeeded,
             mean.failed);
}

void sweep(const std::string& url) {
  std::vector<std::pair<std::size_t, tally>> fixed;
  double best = 0;
  for (const std::size_t count : {500U, 1000U, 1300U, 2000U, 4000U}) {
    const auto seen = run(url, {.min_limit = count, .max_limit = count}, fixed_seconds);
    fixed.emplace_back(count, per_second(std::span(seen).subspan(warm_up_seconds)));
    best = std::max(best, fixed.back().second.succeeded);
  }
  if (best == 0) throw std::runtime_error("no request to " + url + " succeeded");
  const auto tuned = run(url, {.max_limit = most_in_flight}, tuned_seconds);

  fmt::print(
      "| limit | mean in flight | requests a second | of the best fixed | mean latency | "
      "failures a second |\n|---|--:|--:|--:|--:|--:|\n");
  for (const auto& [count, mean] : fixed) print_row(fmt::format("fixed at {}", count), mean, best);
  print_row(fmt::format("tuned, all {} s from a limit of 1", tuned_seconds), per_second(tuned),
            best);
  print_row(fmt::format("tuned, the last {} s", tuned_seconds / 2),
            per_second(std::span(tuned).last(tuned_seconds / 2)), best);
  const auto near =
      std::ranges::find_if(tuned, [best](const tally& one) { return one.succeeded >= 0.9 * best; });
  if (near != tuned.end()) {
    fmt::print("\nThe limiter first reached 90 % of the best in second {}.\n",
               near - tuned.begin() + 1);
  }
}

void show(const std::string& url, std::size_t initial_limit, std::size_t seconds) {
  const auto print = [](const flyball::decision& made) {
    fmt::print("{}\n", flyball::describe(made));
  };
  const tally mean = per_second(
      run(url, {.max_limit = most_in_flight, .initial_limit = initial_limit, .on_decision = print},
          seconds));
  if (mean.succeeded == 0) throw std::runtime_error("no request to " + url + " succeeded");
  fmt::print("fetched {:.0f} pages a second, and {} failed\n", mean.succeeded,
             mean.failed == 0 ? "none" : "some");
}

}  // namespace

int main(int argc, char** argv) try {
  const char* const url = std::getenv("NGINX_URL");  // NOLINT(concurrency-mt-unsafe): one thread
  const std::string_view mode = argc > 1 ? argv[1] : "";
  if (url == nullptr || argc > 2 || (!mode.empty() && mode != "--sweep" && mode != "--check")) {
    fmt::print(stderr, "usage: examples/fetch/with-nginx example_fetch [--sweep | --check]\n");
    return 2;
  }
  curl_global_init(CURL_GLOBAL_DEFAULT);
  if (mode == "--sweep") {
    sweep(url);
  } else if (mode == "--check") {
    show(url, 50, 3);
  } else {
    show(url, 1, tuned_seconds);
  }
} catch (const std::exception& error) {
  fmt::print(stderr, "example_fetch: {}\n", error.what());
  return 1;
}

// A limit for each host, shard or tenant, and rates that the caller states.
//
//   flyball::pool pool({.each_destination = {.rate = {.starts = 10}}});
//   for (const url& one : urls) pool.post(one.host, [&one] { fetch(one); });
//   pool.post({"api", estimated_tokens}, ask);
//
// docs/destinations.md has the rules. Later releases add fields at the end only.
#pragma once

#include <chrono>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include <flyball/decision.hpp>
#include <flyball/time.hpp>

namespace flyball {

// Where a piece of work goes. Each key gets a tuned limit of its own.
struct destination {
  // It is no aggregate, as GCC 12 corrupts a temporary one within a co_await expression.
  destination() = default;
  template <std::convertible_to<std::string_view> Key>
  destination(Key&& name, double amount = 1)  // NOLINT(google-explicit-constructor)
      : key(std::forward<Key>(name)), weight(amount) {}

  std::string key;  // any bytes, up to 1,024
  // What the work draws from stated rates when it starts; finite, and 0 or more. If it reports
  // another weight later, the difference is drawn or given back.
  double weight = 1;
};

// A token bucket: in any span of time, at most `burst` more than the rate's worth starts. Work
// counts with its weight. Work that is heavier than the burst starts from a full bucket, and what
// follows waits until it is paid for.
struct rate_limit {
  double starts = std::numeric_limits<double>::infinity();
  seconds per = std::chrono::seconds(1);
  // By default one start, and above ten a second also 20 ms of the rate. Slower starts are then
  // kept 2 ms further apart than the rate says.
  std::optional<double> burst{};
};

// What holds for each destination separately.
struct destination_options {
  std::size_t max_limit = 100'000;
  rate_limit rate{};
};

// One destination at one moment. Its counts start again from zero if it has been forgotten.
struct destination_stats {
  std::string key{};
  std::size_t limit = 0;
  std::size_t running = 0;
  std::size_t queued = 0;
  std::uint64_t succeeded = 0;
  std::uint64_t failed = 0;
  control_state state = control_state::steady;
  bool held = false;  // nothing may start just now, for a retry-after or a quota
};

}  // namespace flyball

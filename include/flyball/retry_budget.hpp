// A bound on extra attempts, so that retries, restarts and hedges together cannot multiply the
// load on a service that is already in trouble.
//
//   auto budget = std::make_shared<flyball::retry_budget>();   // hand it to all that call one
//   service
//
// In any span of time, the extra attempts are at most `reserve`, plus `share` of the first
// attempts, plus `per_second` for each second. Without `per_second`, a stream that
// has come to a standstill after an outage adds one at a time. All calls are thread-safe.
#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <optional>

#include <flyball/time.hpp>

namespace flyball {

struct retry_budget_options {
  // Extra attempts earned by each first attempt. More survives more faults, and adds more load.
  double share = 0.1;
  // What the budget starts with, and the most that it saves up for a burst of faults.
  double reserve = 10;
  // Earned by time alone, for callers with too little traffic to earn any.
  double per_second = 0;
};

class retry_budget {
 public:
  // Throws std::invalid_argument naming a bad option.
  explicit retry_budget(retry_budget_options options = {});

  void earn(std::uint64_t first_attempts = 1);
  // Takes one extra attempt, if there is one.
  [[nodiscard]] bool try_spend(moment now);
  // Whether it earns by time alone, so that waiting for it always ends.
  [[nodiscard]] bool refills() const { return options_.per_second > 0; }

 private:
  retry_budget_options options_;
  std::atomic<double> balance_;
  std::mutex mutex_;  // for spending
  std::optional<moment> paid_until_;
};

}  // namespace flyball

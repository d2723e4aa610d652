// What the streams' tests share.
#pragma once

#include <map>
#include <numeric>
#include <ranges>

#include "scheduler/pools.hpp"

namespace flyball::test {

inline auto numbers(int count) { return from(std::views::iota(0, count)); }

inline std::vector<int> up_to(int count) {
  std::vector<int> all(count);
  std::iota(all.begin(), all.end(), 0);
  return all;
}

inline constexpr auto same = [](int event) { return event; };
inline constexpr auto first_of = [](std::vector<int>& into) {
  return [&into](int event) { into.push_back(event); };
};

inline retry_options generous(std::size_t attempts, seconds backoff = 100us) {
  return {.max_attempts = attempts,
          .backoff = backoff,
          .budget = std::make_shared<retry_budget>(retry_budget_options{.reserve = 1e9})};
}

// Counts from zero, and keeps its receipts.
class ledger_source : public source<int> {
 public:
  explicit ledger_source(int count, bool keeps = false) : count_(count), keeps_(keeps) {}

  bool fetch(std::vector<int>& into, std::size_t most, std::stop_token /*stop*/) override {
    while (into.size() < most && given < count_) into.push_back(given++);
    return given < count_;
  }
  void acknowledge(std::span<const receipt> ended) override {
    for (const receipt& one : ended) EXPECT_TRUE(fates.emplace(one.position, one.fate).second);
  }
  [[nodiscard]] bool keeps_failures() const override { return keeps_; }
  void finish() override { ++finishes; }

  std::atomic<int> given{0};
  std::map<int, event_fate> fates;
  int finishes = 0;

 private:
  int count_;
  bool keeps_;
};

}  // namespace flyball::test

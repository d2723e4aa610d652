// A destination table in front of simulated hosts, in virtual time.
#pragma once

#include <algorithm>
#include <deque>
#include <functional>
#include <map>
#include <random>
#include <string>
#include <vector>

#include "destinations/destination_table.hpp"
#include "helpers.hpp"

namespace flyball::test {

struct simulated_host {
  // Hosts with the same backend share its slots.
  std::size_t backend = 0;
  seconds service = 50ms;
  outcome answer = outcome::success;
  bool hangs = false;
  bool computes = false;

  std::vector<seconds> starts{};
  std::size_t ended = 0;
  std::size_t running = 0;
  std::size_t most_running = 0;
  seconds total_latency{0};
  seconds last_end{0};

  [[nodiscard]] double inflation() const { return total_latency / ended / service; }
};

class simulated_hosts {
 public:
  explicit simulated_hosts(detail::table_options options, const rate_limit& overall = {},
                           unsigned seed = 1)
      : most_running_(options.most_running),
        random_(seed),
        overall_(overall, "rate"),
        table(with_offset(std::move(options), seed), overall_) {}

  std::size_t add_backend(std::size_t slots) {
    backends_.emplace_back(slots);
    return backends_.size() - 1;
  }

  void post(std::size_t host, std::size_t count, double weight = 1) {
    while (count-- > 0) {
      request& one = requests_.emplace_back();
      one.host = host;
      table.add(one, {std::to_string(host), weight}, nullptr, now());
    }
  }

  // Until that time, or until only hosts that do not answer have work left.
  void run(seconds until = 1h) {
    while (elapsed() < until && (table.waiting() > 0 || !ends_.empty())) {
      start_all();
      now_ =
          std::min({table.running() < most_running_ ? table.next_due() : never,
                    detail::later_by(origin, until), ends_.empty() ? never : ends_.begin()->first});
      for (; !ends_.empty() && ends_.begin()->first <= now_; ends_.erase(ends_.begin()))
        finish(*ends_.begin()->second);
    }
  }

  [[nodiscard]] detail::clock::time_point now() const { return now_; }
  [[nodiscard]] seconds elapsed() const { return now_ - origin; }

  std::vector<simulated_host> hosts;
  // Of the logarithms of the service times.
  double spread = 0.05;

 private:
  static constexpr detail::clock::time_point origin{1000s};
  static constexpr auto never = detail::clock::time_point::max();

  struct request : detail::destination_waiter {
    std::size_t host = 0;
    detail::destination_slot slot;
  };

  static detail::table_options with_offset(detail::table_options options, unsigned seed) {
    options.wall_offset = moment(7777ms * seed);
    return options;
  }

  void start_all() {
    while (table.running() < most_running_) {
      auto* const one = static_cast<request*>(table.next(now_));  // NOLINT(*-downcast)
      if (one == nullptr) return;
      one->slot = table.start(*one, now_).value();
      simulated_host& host = hosts[one->host];
      host.starts.push_back(elapsed());
      host.most_running = std::max(host.most_running, ++host.running);
      if (host.hangs) continue;
      auto& free_at = *std::ranges::min_element(backends_[host.backend]);
      const double length = std::lognormal_distribution<>(-spread * spread / 2, spread)(random_);
      free_at = detail::later_by(std::max(free_at, now_), length * host.service);
      ends_.emplace(free_at, one);
    }
  }

  void finish(request& one) {
    simulated_host& host = hosts[one.host];
    --host.running;
    ++host.ended;
    host.total_latency += now_ - one.slot.began;
    host.last_end = elapsed();
    table.finish(one.slot, host.answer, now_, host.computes);
  }

  std::size_t most_running_;
  std::mt19937 random_;
  detail::token_bucket overall_;
  detail::clock::time_point now_ = origin;
  std::vector<std::vector<detail::clock::time_point>> backends_;
  std::deque<request> requests_;
  std::multimap<detail::clock::time_point, request*> ends_;

 public:
  detail::destination_table table;
};

}  // namespace flyball::test

#include "idle/replay.hpp"

#include <algorithm>
#include <utility>

namespace flyball::cli {
namespace {

struct offline_optimum {
  seconds bump_threshold;

  [[nodiscard]] idle_timeout::verdict observe(seconds gap) const {
    const bool closed = gap >= bump_threshold;
    return {.held = closed ? seconds(0) : gap, .closed = closed};
  }
  // After a client's last use.
  [[nodiscard]] static seconds timeout() { return seconds(0); }
};

template <class Policy>
idle_costs replay_clients(const activity& trace, const Policy& untaught) {
  idle_costs costs;
  std::vector<seconds> opens;
  std::vector<seconds> closes;
  for (const std::vector<seconds>& uses : trace.clients) {
    Policy policy = untaught;
    const auto close_at = [&](seconds time) {
      closes.push_back(time);
      costs.held += time - opens.back();
    };
    opens.push_back(uses.front());
    for (std::size_t i = 1; i < uses.size(); ++i) {
      const idle_timeout::verdict gap = policy.observe(uses[i] - uses[i - 1]);
      costs.bumps += gap.bump ? 1 : 0;
      costs.severity += gap.severity;
      if (!gap.closed) continue;
      close_at(uses[i - 1] + gap.held);
      opens.push_back(uses[i]);
    }
    close_at(std::min(uses.back() + policy.timeout(), trace.length));
  }
  costs.opens = opens.size();
  std::ranges::sort(opens);
  std::ranges::sort(closes);
  std::size_t closed = 0;
  for (std::size_t i = 0; i < opens.size(); ++i) {
    while (closes[closed] < opens[i]) ++closed;
    costs.peak = std::max(costs.peak, i + 1 - closed);
  }
  return costs;
}

}  // namespace

activity take_always_busy(activity& trace, seconds bump_threshold) {
  activity busy{.clients = {}, .length = trace.length};
  for (std::vector<seconds>& uses : std::exchange(trace.clients, {})) {
    const seconds held = replay_optimum({{uses}, trace.length}, bump_threshold).held;
    (held >= 0.8 * trace.length ? busy : trace).clients.push_back(std::move(uses));
  }
  return busy;
}

idle_costs replay_timeouts(const activity& trace, const idle_options& policy) {
  return replay_clients(trace, idle_timeout(policy));
}

idle_costs replay_optimum(const activity& trace, seconds bump_threshold) {
  return replay_clients(trace, offline_optimum{bump_threshold});
}

}  // namespace flyball::cli

// What a tuning cycle cost, in seconds of the work that the size it settled at would have done.
#pragma once

#include <algorithm>
#include <cstddef>
#include <map>

#include <flyball/observation.hpp>

#include "control/measurement.hpp"

namespace flyball::detail {

class ledger {
 public:
  void add(std::size_t size, const observation& seen) { spent_[size] += seen; }
  void clear() { spent_.clear(); }

  [[nodiscard]] seconds cost(std::size_t settled_size, const measurement& settled) const {
    // A refusal may be a lost event, which is worse than a late one.
    constexpr double refusal_weight = 3;
    // Surplus threads lose no work but slow the service's other clients.
    constexpr double crowding_weight = 0.1;

    if (settled.throughput() <= 0) return seconds(0);
    const seconds per_task(settled.seen().work / settled.samples() / settled.throughput());
    const double usual_failures = static_cast<double>(settled.seen().failed) / settled.samples();
    seconds total{0};
    for (const auto& [size, seen] : spent_) {
      if (size == settled_size) continue;
      const double surplus = static_cast<double>(size) / static_cast<double>(settled_size) - 1;
      const double refusals =
          static_cast<double>(seen.failed) - usual_failures * static_cast<double>(seen.succeeded);
      total += std::max(seen.elapsed - seconds(seen.work / settled.throughput()), seconds(0)) +
               crowding_weight * std::clamp(surplus, 0.0, 1.0) * seen.elapsed;
      if (fails_more(settled.seen(), seen)) total += refusal_weight * refusals * per_task;
    }
    return total;
  }

 private:
  std::map<std::size_t, observation> spent_;
};

}  // namespace flyball::detail

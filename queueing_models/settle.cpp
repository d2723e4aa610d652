#include <flyball/models/settle.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <stdexcept>
#include <utility>

#include <flyball/models/mva.hpp>

namespace flyball::models {

settlement settle(const std::function<double(std::size_t)>& curve, controller_options options,
                  std::size_t cycles) {
  // Each observation is this many whole rounds, so that the controller sees no noise at all.
  constexpr std::uint64_t rounds = 100;
  // The curve may be in any unit. The controller sees it at a pace where its waits make sense.
  constexpr seconds unloaded = std::chrono::milliseconds(1);

  const auto throughput_at = [&curve](std::size_t threads) {
    const double throughput = curve(threads);
    if (!std::isfinite(throughput) || throughput <= 0) {
      throw std::invalid_argument("flyball: the curve is not above 0 at " +
                                  std::to_string(threads) + " threads");
    }
    return throughput;
  };
  const double scale = throughput_at(1) * unloaded.count();

  settlement result;
  const bool one_rest = options.tuning.rules == rule_set::paper;
  constexpr std::size_t enough_unmoved = 3;
  constexpr std::size_t most_rests = 60;  // for a curve on which two sizes take turns
  std::size_t settled = 0;
  std::size_t rested_at = 0;
  std::size_t unmoved = 0;
  std::size_t rests = 0;
  options.on_decision = [&, forward = std::move(options.on_decision)](decision made) {
    made.throughput *= scale;
    made.throughput_error *= scale;
    if (made.state == control_state::steady) {
      // The adaptive rules rest between probes, and are done when some in a row move nothing.
      unmoved = made.new_limit == std::exchange(rested_at, made.new_limit) ? unmoved + 1 : 0;
      if (one_rest || unmoved == enough_unmoved || ++rests == most_rests) {
        ++settled;
        unmoved = rests = 0;
      }
    }
    result.decisions.push_back(made);
    if (forward) forward(made);
  };
  controller control(std::move(options));
  seconds now{0};
  while (settled < cycles) {
    const std::size_t threads = control.limit();
    const seconds duration(static_cast<double>(threads) * scale / throughput_at(threads));
    const auto tasks = static_cast<double>(rounds * threads);
    now += rounds * duration;
    control.observe(std::chrono::duration_cast<moment>(now),
                    {.elapsed = rounds * duration,
                     .busy = tasks * duration,
                     .succeeded = rounds * threads,
                     .work = tasks,
                     .success_time = tasks * duration,
                     .root_time = tasks * std::sqrt(duration.count())});
  }
  result.threads = control.limit();
  return result;
}

settlement settle(const network& stations, const controller_options& options, std::size_t cycles) {
  std::vector<double> known;
  return settle(
      [&](std::size_t threads) {
        if (threads >= known.size()) {
          known = throughput_curve(stations,
                                   std::max(threads, std::min(2 * threads, options.max_limit)));
        }
        return known[threads];
      },
      options, cycles);
}

}  // namespace flyball::models

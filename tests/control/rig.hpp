// A controller on a noiseless curve, one observation at a time.
#pragma once

#include <algorithm>
#include <cmath>
#include <functional>
#include <vector>

#include <flyball/controller.hpp>

#include "helpers.hpp"

namespace flyball::test {

using curve = std::function<double(std::size_t)>;

// 100 tasks per second and thread, up to the knee.
inline curve knee_at(double knee) {
  return [knee](std::size_t threads) { return 100 * std::min<double>(threads, knee); };
}

struct rig {
  explicit rig(controller_options options, curve shape)
      : control([&] {
          options.on_decision = [this](const decision& made) { log.push_back(made); };
          return std::move(options);
        }()),
        throughput(std::move(shape)) {}

  // Twenty rounds at the present limit.
  [[nodiscard]] observation rounds() const {
    const std::size_t tasks = 20 * control.limit();
    const seconds duration(control.limit() / throughput(control.limit()));
    return {.elapsed = 20 * duration,
            .busy = tasks * duration,
            .succeeded = tasks,
            .work = 1.0 * tasks,
            .success_time = tasks * duration,
            .root_time = tasks * std::sqrt(duration.count())};
  }

  void observe(const observation& seen) {
    now += std::chrono::duration_cast<moment>(seen.elapsed);
    control.observe(now, seen);
  }

  void run_until(control_state state) {
    while (control.state() != state) observe(rounds());
  }

  void run_for(seconds time) {
    for (const auto end = now + time; now < end;) observe(rounds());
  }

  const decision& next_decision() {
    for (const std::size_t before = log.size(); log.size() == before;) observe(rounds());
    return log.back();
  }

  [[nodiscard]] bool decided(decision_reason reason) const {
    return std::ranges::count(log, reason, &decision::reason) > 0;
  }

  std::vector<decision> log;
  controller control;
  curve throughput;
  moment now{0};
};

}  // namespace flyball::test

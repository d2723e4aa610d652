// Throughput-guided concurrency control (TCC) as a pure policy: observations and a time go in, a
// limit comes out. It has no thread and reads no clock. The pool, the limiter and the simulator
// all run this class; use it directly to steer anything else.
//
//   flyball::controller control({.initial_limit = 4});
//   for (;;) {
//     flyball::observation seen = run_for(control.interval(), control.limit());
//     control.observe(now(), seen);
//   }
//
// Not thread-safe. The same inputs always give the same decisions.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>

#include <flyball/decision.hpp>
#include <flyball/learned_state.hpp>
#include <flyball/observation.hpp>
#include <flyball/time.hpp>
#include <flyball/tuning.hpp>

namespace flyball {

struct controller_options {
  std::size_t min_limit = 1;
  std::size_t max_limit = 1024;
  std::size_t initial_limit = 1;  // clamped to the bounds
  // The cores that `observation::cpu` is a share of; 0 if the tasks do not run on this machine.
  std::size_t cores = 0;
  flyball::tuning tuning{};
  // Start from an earlier run's result instead of `initial_limit`. It is checked, not trusted.
  std::optional<learned_state> warm_start{};
  // Called from observe() and set_bounds() with each decision.
  std::function<void(const decision&)> on_decision{};
};

class controller {
 public:
  // Throws std::invalid_argument for bad bounds or tuning.
  explicit controller(controller_options options = {});
  controller(controller&&) noexcept;
  controller& operator=(controller&&) noexcept;
  controller(const controller&) = delete;
  controller& operator=(const controller&) = delete;
  ~controller();

  // Reports the interval that ended at `now`, which must not run backwards. Instances that share a
  // bottleneck keep in step if all count `now` from the Unix epoch; one that is alone may count
  // from anywhere. Throws std::invalid_argument for a negative or non-finite field, and then
  // changes nothing.
  void observe(moment now, const observation& seen);

  // How many tasks may run at once. After refusals it dips below the last decision's for moments.
  [[nodiscard]] std::size_t limit() const;
  // How long after the last observation no task should start at all: zero, except after a
  // retry-after and while refusals space the starts.
  [[nodiscard]] seconds hold() const;
  [[nodiscard]] control_state state() const;

  // Observe again after this long, or after this many failures if that is sooner.
  [[nodiscard]] seconds interval() const;
  [[nodiscard]] std::uint64_t failure_alarm() const;
  // Whether starts are spaced by hold(). If so, also observe as each task ends, before the next
  // starts; otherwise very quick tasks go in bursts.
  [[nodiscard]] bool paced() const;
  // Whether failures are what keeps the load down.
  [[nodiscard]] bool backing_off() const;

  // A task older than this, while later ones succeed, is stuck and need not count as running.
  [[nodiscard]] seconds stuck_after() const;

  // What the last finished tuning cycle found, or how far a climb has paid since; empty at first.
  [[nodiscard]] std::optional<learned_state> learned() const;

  // Throws std::invalid_argument unless 1 <= min_limit <= max_limit.
  void set_bounds(std::size_t min_limit, std::size_t max_limit);
  void set_cores(std::size_t cores);

 private:
  class machine;
  std::unique_ptr<machine> machine_;
};

}  // namespace flyball

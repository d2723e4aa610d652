// What the two rule sets have in common: the estimates that they read, and the orders they give.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <memory>
#include <optional>

#include <flyball/controller.hpp>
#include <flyball/detail/pinned.hpp>

#include "control/bounds.hpp"
#include "control/meter.hpp"

namespace flyball::detail {

struct context {
  tuning parameters;
  bounds room;
  meter estimates;
};

// As on flyball::controller.
struct orders {
  std::size_t limit = 1;
  seconds hold{0};
  std::uint64_t failure_alarm = std::numeric_limits<std::uint32_t>::max();
  bool paced = false;
  bool backing_off = false;
};

class rules : pinned {
 public:
  rules() = default;
  virtual ~rules() = default;

  // The caller fills in a decision's time and old limit.
  [[nodiscard]] virtual std::optional<decision> observe(const reading& next) = 0;
  [[nodiscard]] virtual std::optional<decision> bounds_moved() = 0;

  [[nodiscard]] virtual orders current() const = 0;
  [[nodiscard]] virtual std::optional<learned_state> learned() const = 0;
};

// `shared` must outlive them.
[[nodiscard]] std::unique_ptr<rules> make_adaptive_rules(context& shared,
                                                         const controller_options& options);
[[nodiscard]] std::unique_ptr<rules> make_paper_rules(context& shared,
                                                      const controller_options& options);

// A decision to go on in `state` at `limit`, on leaving a load at which `left` was measured.
[[nodiscard]] inline decision decide(control_state state, std::size_t limit, decision_reason why,
                                     const measurement& left = {}) {
  return {.state = state,
          .reason = why,
          .new_limit = limit,
          .throughput = left.throughput(),
          .throughput_error = left.throughput() * std::sqrt(left.variance()),
          .samples = left.seen().succeeded};
}

}  // namespace flyball::detail

// The pure part of restart_learner: what it remembers, when it refits, and what it then believes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <optional>
#include <vector>

#include <flyball/restart.hpp>

namespace flyball::detail {

struct learned_timeout {
  seconds usual{0};
  seconds long_run{0};
  double share_cut = 0;
};

// A copy of all that a fit needs, so that it can run without a lock.
struct restart_refit {
  std::vector<timed_attempt> attempts;
  restart_advice_options options;
  std::optional<learned_timeout> timeout;  // the present one, which run() replaces
  std::uint64_t era = 0;

  void run();
};

// Whether the attempt with this number is among the `share` that get the long timeout.
[[nodiscard]] bool runs_long(std::uint64_t attempt, double share);
// Throws std::invalid_argument if it cannot be observed.
void check_observation(timed_attempt seen);

class restart_policy {
 public:
  // Throws std::invalid_argument naming a bad option.
  explicit restart_policy(const restart_learner_options& options);

  [[nodiscard]] std::optional<seconds> timeout() const;
  [[nodiscard]] const std::optional<learned_timeout>& learned() const { return timeout_; }
  // Attempts are numbered as they begin.
  [[nodiscard]] std::optional<seconds> timeout_of(std::uint64_t attempt) const;
  // For an attempt that has no timeout. Takes time in proportion to the window.
  [[nodiscard]] std::optional<seconds> last_resort() const;
  void observe(timed_attempt seen);
  [[nodiscard]] bool window_is_full() const { return window_.size() == options_.window; }

  [[nodiscard]] bool refit_due() const;
  [[nodiscard]] restart_refit begin_refit();
  void adopt(const restart_refit& done);

 private:
  void watch_for_slowdown(timed_attempt seen);

  restart_learner_options options_;
  std::deque<timed_attempt> window_;
  std::size_t unfitted_ = 0;
  std::optional<learned_timeout> timeout_;

  // A CUSUM of the attempts that overrun, and how many attempts it has been above 0.
  double surprise_ = 0;
  std::size_t surprising_ = 0;
  std::uint64_t era_ = 0;  // slowdowns so far
};

}  // namespace flyball::detail

// How long to keep an idle resource, learned from how soon it was needed again (Douglis and
// Killian, "Adaptive Modem Connection Lifetimes"). A pure policy; not thread-safe.
//
//   flyball::idle_timeout idle({.initial = 30s, .min = 5s, .max = 5min, .bump_threshold = 1min});
//   close_after(idle.timeout());
//   ...
//   idle.observe(gap_since_last_use);      // at each use
#pragma once

#include <chrono>
#include <deque>
#include <optional>

#include <flyball/time.hpp>

namespace flyball {

// Equal `min` and `max` give a fixed timeout. The defaults suit threads and local connections.
struct idle_options {
  seconds initial = std::chrono::seconds(2);
  seconds min = std::chrono::milliseconds(250);
  seconds max = std::chrono::seconds(30);
  // M: a resource that is needed again within this time of being closed was closed too soon, which
  // is a bump.
  seconds bump_threshold = std::chrono::seconds(5);

  // After a bump the timeout becomes `timeout * growth + increase`; after any other close,
  // `timeout / shrinkage - decrease`. Set one pair and leave the other neutral. The steps fix the
  // long-run share of bumps among closes: 22 % with these.
  double growth = 1.4;
  double shrinkage = 1.1;
  seconds increase{0};
  seconds decrease{0};

  // If set, use this shorter timeout while activity comes in brief, evenly spaced bursts, until
  // that has been wrong more than `mistake_limit` times.
  std::optional<seconds> predicted_timeout{};
  int mistake_limit = 2;
};

class idle_timeout {
 public:
  // What the timeout in force did during one gap.
  struct verdict {
    seconds held{0};  // idle but open
    bool closed = false;
    bool bump = false;
    double severity = 0;  // of a bump: 1 if needed at once, 0 at the threshold
  };

  // Throws std::invalid_argument naming a bad option. `initial` is clamped to the bounds.
  explicit idle_timeout(const idle_options& options = {});

  // Counted from the latest use.
  [[nodiscard]] seconds timeout() const;

  // The resource is used again after being idle for `gap`.
  verdict observe(seconds gap);

 private:
  // A burst of activity and the long gap that ended it.
  struct period {
    seconds active;
    seconds idle;
  };

  [[nodiscard]] bool predicts() const;

  idle_options options_;
  seconds adaptive_;
  std::deque<period> periods_;
  seconds active_{0};
  int mistakes_ = 0;
};

}  // namespace flyball

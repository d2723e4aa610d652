// Tells an outage from events that fail on their own, by the streaks of failures between one
// success and the next. Pure.
//
// A success shows that the service worked when it began, so it judges only the failures that had
// ended by then. One that takes next to no time, such as a cache hit, shows nothing.
#pragma once

#include <cstdint>
#include <deque>

#include <flyball/time.hpp>

#include "control/running_mean.hpp"
#include "stream/event.hpp"

namespace flyball::detail {

class outage_watch {
 public:
  enum class verdict : std::uint8_t { open, outage, own_fault };

  // Only first attempts are evidence: retries are mostly those of hopeless events.
  void failed(attempt_span attempt, bool first);
  // Returns whether it has judged any failure.
  bool succeeded(attempt_span attempt);

  // On a failed attempt. Any outage since then speaks for it.
  [[nodiscard]] verdict judge(attempt_span attempt) const;
  // Whether the failures that are still open are an outage beyond doubt.
  [[nodiscard]] bool certain() const;
  // With no attempt under way: whether they are no more than the events that usually fail.
  [[nodiscard]] bool as_usual() const;
  // The outages so far were runs of hopeless events.
  void was_mistaken() { longest_run_ = longest_outage_; }

 private:
  struct failure {
    attempt_span attempt;
    bool first = false;
  };

  [[nodiscard]] bool is_since_last_success(failure one) const;
  [[nodiscard]] double improbable_length() const;

  std::deque<failure> open_;
  double open_firsts_ = 0;
  clock::time_point judged_until_ = clock::time_point::min();
  clock::time_point outage_ended_ = clock::time_point::min();
  running_mean success_time_;
  running_mean usual_length_;  // of a streak: the first attempts that fail for each success
  double usually_open_ = 0;    // as failures overtake slower successes
  double longest_outage_ = 0;
  double longest_run_ = 0;
};

}  // namespace flyball::detail

// A controller with the books that feed it, for work whose starts and ends are reported one by one.
// It reads no clock.
#pragma once

#include <cstddef>
#include <memory>

#include <flyball/controller.hpp>

#include "scheduler/overshoot_log.hpp"
#include "scheduler/spin.hpp"

namespace flyball::detail {

class running_books {
 public:
  [[nodiscard]] std::size_t running() const { return running_; }
  void set_running(std::size_t running, clock::time_point now);
  // The interval so far, up to the last call.
  [[nodiscard]] observation& seen() { return seen_; }
  [[nodiscard]] observation take(clock::time_point now);

 private:
  observation seen_;
  std::size_t running_ = 0;
  clock::time_point counted_until_ = clock::time_point::max();  // until the first call
};

class tuned_limit {
 public:
  // `wall_offset` leads from the steady clock to Unix time.
  tuned_limit(controller_options options, moment wall_offset);

  [[nodiscard]] std::size_t running() const { return books_.running(); }
  void set_running(std::size_t running, clock::time_point now) { books_.set_running(running, now); }
  void record(outcome result, seconds duration, double weight, clock::time_point now);
  void hold(seconds retry_after, clock::time_point now);
  void look_if_due(clock::time_point now);

  [[nodiscard]] controller& control() { return control_; }
  [[nodiscard]] const controller& control() const { return control_; }
  [[nodiscard]] clock::time_point next_look() const { return next_look_; }
  [[nodiscard]] clock::time_point held_until() const { return held_until_; }
  [[nodiscard]] overshoot_log& overshoots() const { return *overshoots_; }

 private:
  controller control_;
  moment wall_offset_;
  running_books books_;
  clock::time_point next_look_;
  clock::time_point asked_until_;  // by a retry-after
  bool is_newly_asked_ = false;
  clock::time_point held_until_;
  std::unique_ptr<overshoot_log> overshoots_ = std::make_unique<overshoot_log>();
};

}  // namespace flyball::detail

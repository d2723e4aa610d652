// Turns raw observations into batches that are safe to learn from. It drops idle time, pauses,
// and the round after each of those or a change of size, whose tasks began under other conditions.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

#include <flyball/observation.hpp>

#include "control/measurement.hpp"

namespace flyball::detail {

// Whether input ran out: fewer tasks ran than `limit` allowed.
[[nodiscard]] bool starved(const observation& seen, std::size_t limit);

// Whether more tasks ran than `limit` allows, as they do for a while after it is lowered.
[[nodiscard]] bool draining(const observation& seen, std::size_t limit);

class meter {
 public:
  [[nodiscard]] std::optional<batch> add(const observation& seen, std::size_t limit);

  // Drops the open batch and the rounds to come.
  void settle(int rounds = 1);

  // The recent mean duration of successes (of failures, when there are only those); zero until a
  // task has ended.
  [[nodiscard]] seconds duration() const { return duration_; }
  // For how long tasks have run and none has ended.
  [[nodiscard]] seconds silence() const { return silence_; }

 private:
  void track_duration(const observation& seen, std::size_t limit);
  [[nodiscard]] bool ends_pause(const observation& seen, std::size_t limit);
  [[nodiscard]] bool is_round(const observation& seen, std::size_t limit) const;
  [[nodiscard]] batch close_batch(std::size_t limit);
  void track_noise(const batch& closed);

  observation open_;
  int settling_ = 1;
  seconds silence_{0};
  seconds duration_{0};
  double duration_samples_ = 0;
  int batches_since_pause_ = 0;

  std::optional<batch> previous_;  // at this size
  double spread_ = 1;
  double spread_samples_ = 0;
  double noise_ = 0;
  double noise_batches_ = 0;
};

}  // namespace flyball::detail

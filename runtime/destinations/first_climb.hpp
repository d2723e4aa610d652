// A destination's way from one task to about its knee, where the controller takes over. The
// controller's own climb overshoots by several tasks, which a narrow host cannot take and many
// destinations on one bottleneck multiply. This one knows how many tasks were running when each
// began. So it can double from one, and compare each level's durations with those of the levels
// below.
#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include <flyball/time.hpp>

namespace flyball::detail {

class first_climb {
 public:
  explicit first_climb(std::size_t most) : most_(most) {}

  // A success that began as one of `company` running tasks.
  void add(std::size_t company, seconds duration);
  // Slot time, also of tasks that have not ended.
  void add_busy(seconds time) { busy_ += time; }
  // How long a silence may last before the load doubles without evidence.
  [[nodiscard]] seconds longest_silence(seconds patience) const;
  void break_silence();

  [[nodiscard]] std::size_t load() const;
  // Once the climb is over.
  [[nodiscard]] std::optional<std::size_t> knee() const { return knee_; }
  // How long a task takes without a queue, rather too long than too short; zero if unknown.
  [[nodiscard]] seconds unloaded() const { return unloaded_; }
  // Whether tasks are too quick to be timed one by one.
  [[nodiscard]] bool is_blind() const;

 private:
  // The tasks that began among more than half of a power of two, up to that power.
  struct level {
    double count = 0;
    double company = 0;
    seconds time{0};
    double roots = 0;  // of the durations: nearly normal, unlike those or their logarithms

    level& operator+=(const level& other);
    // The sum of the squared relative distances of the roots from their mean.
    [[nodiscard]] double scatter() const;
  };

  [[nodiscard]] std::size_t top() const;
  // Relative, of the durations within a level.
  [[nodiscard]] double variance() const;
  void estimate_unloaded();
  // Returns whether it has gone up a level.
  bool judge();
  [[nodiscard]] bool has_stopped_paying(const level& below);
  void end_at(double carried);

  std::size_t most_;
  std::vector<level> levels_;
  std::size_t stage_ = 0;
  seconds busy_{0};  // in this stage
  double ended_ = 0;
  std::size_t blind_load_ = 0;  // given to a silence
  std::size_t instants_ = 0;    // in a row
  bool revisits_ = false;       // the level below, for more samples
  std::optional<std::size_t> knee_;
  seconds unloaded_{0};
};

}  // namespace flyball::detail

// Tasks that wait for a timeout, such as dead links, hold a slot and load nothing. The climb adds
// those slots to what the bottleneck carries.
#pragma once

#include <utility>
#include <vector>

#include "control/meter.hpp"

namespace flyball::detail {

class timeouts {
 public:
  // They are heeded only if the first comes while `unsaturated`; later ones may be a queue's.
  void add(const reading& next, const meter& estimates, bool unsaturated);

  [[nodiscard]] bool seen() const { return length_ > seconds(0); }
  [[nodiscard]] seconds length() const { return length_; }
  // How many slots they fill in the long run for each that works, by Little's law.
  [[nodiscard]] double slots_per_worker(seconds duration) const;

 private:
  seconds length_{0};
  seconds age_{0};
  double count_ = 0;
  double successes_ = 0;
  std::vector<std::pair<seconds, double>> history_;  // of the successes, ever more coarsely
};

}  // namespace flyball::detail

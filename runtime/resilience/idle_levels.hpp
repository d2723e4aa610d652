// Idle timeouts for resources that stand in for one another. A pure policy; not thread-safe.
//
// Each level of demand is one of Douglis and Killian's clients: level n is active while n or more
// are in use. So the few that steady traffic needs and the many that a rare burst needs each learn
// their own timeout, and a burst of a hundred is one lesson for each level, not a hundred for all.
#pragma once

#include <cstddef>
#include <vector>

#include <flyball/idle_timeout.hpp>

namespace flyball::detail {

class idle_levels {
 public:
  explicit idle_levels(const idle_options& options) : untaught_(options) {}

  [[nodiscard]] std::size_t in_use() const { return in_use_; }

  void take(moment now) {
    if (in_use_ == levels_.size()) {
      levels_.push_back({untaught_, now});
    } else {
      levels_[in_use_].policy.observe(now - levels_[in_use_].idle_since);
    }
    ++in_use_;
  }

  // Returns how long to keep the resource.
  seconds give_back(moment now) {
    level& freed = levels_[--in_use_];
    freed.idle_since = now;
    return freed.policy.timeout();
  }

 private:
  struct level {
    idle_timeout policy;
    moment idle_since;
  };

  idle_timeout untaught_;
  std::vector<level> levels_;
  std::size_t in_use_ = 0;
};

}  // namespace flyball::detail

// The answer to a surge of failures at a size that had few: cut the limit until they stop.
#pragma once

#include <cstddef>
#include <cstdint>

#include <flyball/observation.hpp>

namespace flyball::detail {

class brake {
 public:
  enum class action : std::uint8_t { none, tightened, released };

  // `usual` is what the `surge` was measured against.
  brake(std::size_t size, std::size_t least, const observation& usual, const observation& surge);

  [[nodiscard]] action add(const observation& seen);

  [[nodiscard]] std::size_t limit() const { return limit_; }
  // Whether the last thread is being kept from failing faster than it would succeed, and for how
  // long it should wait now.
  [[nodiscard]] bool paces() const;
  [[nodiscard]] seconds pace() const { return pace_; }

  [[nodiscard]] std::size_t surge_size() const { return surge_size_; }
  // Whether tasks failed even at the lowest limit, and whether they did so among successes.
  [[nodiscard]] bool was_futile() const { return failed_alone_; }
  [[nodiscard]] bool was_mixed() const { return mixed_ && !outage_; }
  [[nodiscard]] const observation& usual() const { return usual_; }

 private:
  std::size_t surge_size_;
  std::size_t least_;
  std::size_t limit_;
  observation usual_;
  std::uint64_t telling_;  // successes that would hardly pass if the failures went on
  observation window_;     // of tasks begun since the last cut
  seconds since_cut_{0};
  seconds age_{0};
  seconds pace_{0};
  std::uint64_t failure_run_ = 0;
  bool failed_alone_ = false;
  bool mixed_ = false;
  bool outage_ = false;  // everything failed, even at the lowest limit
};

// Whether failures reported from `age` after a change on may have begun before it.
[[nodiscard]] bool failures_predate(const observation& window, seconds age);

}  // namespace flyball::detail

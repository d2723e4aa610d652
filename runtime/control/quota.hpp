// A service that grants so many requests per period refuses none until the allowance is gone, and
// then all: no comparison of two sizes can see that. Two surges of failures reveal the rate. The
// pool is then paced just under it, and the pace creeps up in case the quota has been raised.
#pragma once

#include <cstddef>
#include <optional>

#include <flyball/observation.hpp>

namespace flyball::detail {

class quota {
 public:
  // Every observation.
  void add(const observation& seen);
  // A surge is over. It began at `size` threads, which were doing what `usual` shows.
  void surge_ended(std::size_t size, const observation& usual);

  [[nodiscard]] bool known() const { return rate_ > 0; }
  // While known: enough threads to keep the pace, and how long to wait when ahead of it.
  [[nodiscard]] std::size_t threads() const;
  [[nodiscard]] seconds wait() const;

 private:
  // Between the last failures of two surges, the service granted exactly what it allows.
  std::optional<observation> since_surge_;
  observation since_failure_;

  double rate_ = 0;     // successes per second
  double highest_ = 0;  // of the rates learned
  double credit_ = 0;   // successes behind the pace
  seconds period_{0};
  seconds duration_{0};
  std::size_t most_threads_ = 0;  // a pace that needs more is no constraint
  bool confirmed_ = false;
};

}  // namespace flyball::detail

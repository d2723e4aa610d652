// Which of a pool's destinations have a label in its metrics. A key keeps its label for the life of
// the pool, so the number of series is bounded however the keys change, and no counter ever falls.
#pragma once

#include <cstdint>
#include <mutex>
#include <string>
#include <string_view>
#include <vector>

#include <flyball/destination.hpp>

namespace flyball::detail {

class dispatcher;

class destination_labels {
 public:
  // A row for each label, which is in `key`, and a last one for all other destinations. The limit
  // is 0 where there is none to show. Thread-safe.
  [[nodiscard]] std::vector<destination_stats> read(const dispatcher& source);

 private:
  // Follows a count that starts again when its destination is forgotten.
  struct counter {
    // Takes what is new out of `unclaimed`.
    std::uint64_t follow(std::uint64_t count, std::uint64_t& unclaimed);

    std::uint64_t last_seen = 0;
    std::uint64_t total = 0;
  };
  struct counters {
    counter succeeded;
    counter failed;
  };

  [[nodiscard]] bool earns_label(const destination_stats& one) const;

  std::mutex mutex_;  // taken before the dispatcher's
  std::vector<std::string> keys_;
  std::vector<counters> counters_;  // one for each key
  destination_stats all_;           // at the last reading
  destination_stats others_{.key = "(other)"};
};

}  // namespace flyball::detail

// Which offsets of a partition are done, while its records are read in order and finished in any.
// Offsets that the reading passes over have no record, and count as done. Pure.
#pragma once

#include <cstdint>
#include <deque>
#include <optional>

#include "open_list.hpp"
#include "progress.hpp"

namespace flyball::detail {

class offset_ledger {
 public:
  // The reading begins at the offset of `start`, or anywhere.
  explicit offset_ledger(const std::optional<partition_progress>& start);

  // Whether the reading has gone back, as when the log was truncated. The ledger is then void.
  [[nodiscard]] bool is_behind(std::int64_t offset) const { return next_ && offset < *next_; }
  // A record has been read. Returns false if an earlier reader has done it.
  [[nodiscard]] bool admit(std::int64_t offset);
  // There are no more records below it.
  void reach(std::int64_t offset);
  void finish(std::int64_t offset) { open_.remove(offset); }

  // Empty until it is known where the reading begins.
  [[nodiscard]] std::optional<partition_progress> progress() const;

 private:
  std::optional<std::int64_t> next_;  // all below it has been read
  open_list<> open_;
  std::deque<offset_range> done_ahead_;  // by earlier readers; each ends beyond `next_`
};

}  // namespace flyball::detail

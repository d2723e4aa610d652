#include "offset_ledger.hpp"

#include <algorithm>
#include <utility>

namespace flyball::detail {

offset_ledger::offset_ledger(const std::optional<partition_progress>& start) {
  if (!start) return;
  next_ = start->offset;
  done_ahead_.assign(start->beyond.begin(), start->beyond.end());
}

bool offset_ledger::admit(std::int64_t offset) {
  reach(offset);
  const bool is_done = !done_ahead_.empty() && done_ahead_.front().begin <= offset;
  reach(offset + 1);
  if (!is_done) open_.add(offset);
  return !is_done;
}

void offset_ledger::reach(std::int64_t offset) {
  next_ = offset;
  while (!done_ahead_.empty() && done_ahead_.front().end <= offset) done_ahead_.pop_front();
}

std::optional<partition_progress> offset_ledger::progress() const {
  if (!next_) return std::nullopt;
  partition_progress made;
  const auto add_done = [&made](std::int64_t begin, std::int64_t end) {
    std::int64_t& reached = made.beyond.empty() ? made.offset : made.beyond.back().end;
    if (begin <= reached) {
      reached = std::max(reached, end);
    } else if (begin < end) {
      made.beyond.push_back({.begin = begin, .end = end});
    }
  };
  std::int64_t from = 0;
  open_.for_each_number(
      [&](std::int64_t offset) { add_done(std::exchange(from, offset + 1), offset); });
  add_done(from, *next_);
  for (const offset_range& one : done_ahead_) add_done(one.begin, one.end);
  return made;
}

}  // namespace flyball::detail

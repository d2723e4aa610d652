#include "scheduler/destination_labels.hpp"

#include <algorithm>
#include <cstddef>
#include <optional>
#include <utility>

#include "scheduler/dispatcher.hpp"
#include "support/text.hpp"

namespace flyball::detail {
namespace {

constexpr std::size_t most_labels = 100;

}  // namespace

std::uint64_t destination_labels::counter::follow(std::uint64_t count, std::uint64_t& unclaimed) {
  const std::uint64_t more = std::min(count < last_seen ? count : count - last_seen, unclaimed);
  last_seen = count;
  unclaimed -= more;
  return total += more;
}

// Most labels are saved for keys with much work, or keys that are used once would take them all.
bool destination_labels::earns_label(const destination_stats& one) const {
  constexpr std::size_t labels_for_any = 20;
  constexpr std::uint64_t much_work = 100;
  const std::uint64_t tasks = one.running + one.queued + one.succeeded + one.failed;
  return keys_.size() < (tasks < much_work ? labels_for_any : most_labels) &&
         std::ranges::find(keys_, one.key) == keys_.end();
}

std::vector<destination_stats> destination_labels::read(const dispatcher& source) {
  const std::lock_guard guard(mutex_);
  destination_survey found = source.survey(keys_.size() < most_labels ? most_labels : 0, keys_);
  for (const destination_stats& one : found.busiest) {
    if (!earns_label(one)) continue;
    keys_.push_back(one.key);
    found.named.emplace_back(one);
  }
  counters_.resize(keys_.size());

  // What an earlier reading has counted among the others stays there.
  std::uint64_t succeeded = found.all.succeeded - all_.succeeded;
  std::uint64_t failed = found.all.failed - all_.failed;
  others_.running = found.all.running;
  others_.queued = found.all.queued;
  std::vector<destination_stats> rows;
  for (std::size_t i = 0; i < keys_.size(); ++i) {
    destination_stats& row = rows.emplace_back(found.named[i].value_or(destination_stats{}));
    row.key = printable_key(keys_[i]);
    row.succeeded = counters_[i].succeeded.follow(row.succeeded, succeeded);
    row.failed = counters_[i].failed.follow(row.failed, failed);
    others_.running -= row.running;
    others_.queued -= row.queued;
  }
  others_.succeeded += succeeded;
  others_.failed += failed;
  all_ = std::move(found.all);
  rows.push_back(others_);
  return rows;
}

}  // namespace flyball::detail

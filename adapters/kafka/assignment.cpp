#include "assignment.hpp"

#include <algorithm>
#include <chrono>
#include <functional>
#include <utility>

#include "control/bounds.hpp"

namespace flyball::detail {
namespace {

// The buffer bridges the time that a resumed partition takes to deliver again.
constexpr std::size_t buffer_records = 4096;
constexpr std::size_t most_buffer_bytes = std::size_t{16} << 20U;
constexpr std::size_t partition_window_bytes = std::size_t{64} << 20U;

std::size_t mixed(std::size_t seed, std::size_t hash) {
  constexpr std::size_t golden_ratio = 0x9e3779b9;
  return (seed * golden_ratio) ^ hash;
}

}  // namespace

assignment::partition::partition(partition_id which, const std::optional<partition_progress>& start)
    : id(std::move(which)),
      seed(mixed(std::hash<std::string>()(id.topic), static_cast<std::size_t>(id.number))),
      ledger(start) {}

void assignment::add(const partition_id& id, const std::optional<partition_progress>& start) {
  auto made = std::make_unique<partition>(id, start);
  if (auto old = std::exchange(partitions_[id], std::move(made))) retire(std::move(old));
}

std::vector<lease> assignment::close(std::span<const partition_id> ids) {
  std::vector<lease> leases;
  for (const partition_id& id : ids) {
    const auto found = partitions_.find(id);
    if (found == partitions_.end()) continue;
    found->second->closed = true;
    clear_buffer(*found->second);
    leases.push_back(found->second->hold);
  }
  return leases;
}

bool assignment::closed_are_quiet() const {
  return std::ranges::all_of(partitions_, [](const auto& one) {
    return !one.second->closed || one.second->in_run + one.second->unconfirmed == 0;
  });
}

progress_map assignment::drop_closed() {
  progress_map last;
  for (auto& [id, one] : partitions_) {
    if (!one->closed) continue;
    if (auto progress = one->ledger.progress()) last.emplace(id, std::move(*progress));
    retire(std::move(one));
  }
  std::erase_if(partitions_, [](const auto& one) { return one.second == nullptr; });
  return last;
}

void assignment::retire(std::unique_ptr<partition> one) {
  clear_buffer(*one);
  one->dropped = true;
  last_read_ = nullptr;
  dropped_.push_back(std::move(one));
  std::erase_if(dropped_, [](const auto& old) { return old->in_run + old->unconfirmed == 0; });
}

void assignment::set_aside(partition& one, bool aside) {
  if (std::exchange(one.set_aside, aside) == aside) return;
  buffered_ = aside ? buffered_ - one.buffer.size() : buffered_ + one.buffer.size();
  buffered_bytes_ = aside ? buffered_bytes_ - one.buffer_bytes : buffered_bytes_ + one.buffer_bytes;
}

void assignment::clear_buffer(partition& one) {
  set_aside(one, true);
  one.buffer.clear();
  one.buffer_bytes = 0;
}

assignment::partition* assignment::reading(std::string_view topic, std::int32_t number,
                                           std::int64_t offset) {
  if (last_read_ == nullptr || last_read_->id.number != number || last_read_->id.topic != topic) {
    const auto found = partitions_.find({std::string(topic), number});
    last_read_ = found != partitions_.end() ? found->second.get() : nullptr;
  }
  if (last_read_ == nullptr || last_read_->closed) return nullptr;
  if (last_read_->ledger.is_behind(offset)) {
    const partition_id id = last_read_->id;
    const bool paused = last_read_->paused;
    add(id, std::nullopt);
    last_read_ = partitions_.at(id).get();
    last_read_->paused = paused;
  }
  return last_read_;
}

void assignment::receive(kafka::record&& one, clock::time_point now, bool overfull) {
  partition* const home = reading(one.topic, one.partition, one.offset);
  if (home == nullptr) return;
  home->at_end = false;
  if (!home->ledger.admit(one.offset)) return;
  const std::size_t bytes = one.bytes();
  home->buffer.push_back({.record = std::move(one), .bytes = bytes, .since = now});
  home->buffer_bytes += bytes;
  home->wants_pause = home->wants_pause || overfull;
  if (home->set_aside) return;
  ++buffered_;
  buffered_bytes_ += bytes;
}

void assignment::reach_end(const partition_id& id, std::int64_t offset) {
  if (partition* const home = reading(id.topic, id.number, offset)) {
    home->ledger.reach(offset);
    home->at_end = true;
  }
}

assignment::room assignment::room_in_buffer() const {
  if (buffered_ >= buffer_records || buffered_bytes_ >= most_buffer_bytes) return {};
  return {.records = buffer_records - buffered_, .bytes = most_buffer_bytes - buffered_bytes_};
}

bool assignment::is_half_empty() const {
  return 2 * buffered_ <= buffer_records && 2 * buffered_bytes_ <= most_buffer_bytes;
}

double assignment::fill_of(const partition& one) const {
  return std::max(real(one.in_run) / real(terms_.partition_window),
                  real(one.run_bytes) / real(partition_window_bytes));
}

// A pause throws away what the client has fetched ahead, so it is only for what lasts.
assignment::flow_changes assignment::regulate(clock::time_point now) {
  constexpr std::chrono::seconds lasting{1};
  constexpr double nearly_full = 0.75;
  const bool others_wait = partitions_.size() > 1 && !is_half_empty();
  for (const auto& [id, one] : partitions_) {
    const bool is_stuck = fill_of(*one) >= nearly_full && !one->buffer.empty() &&
                          now - one->buffer.front().since > lasting;
    if (others_wait && is_stuck) {
      set_aside(*one, true);
      one->wants_pause = true;
    } else if (!one->closed && 2 * fill_of(*one) <= 1) {
      set_aside(*one, false);
    }
  }
  flow_changes changes;
  for (const auto& [id, one] : partitions_) {
    // The client would keep a pause for the next time that the partition is this member's.
    if (one->closed || (!one->set_aside && is_half_empty())) one->wants_pause = false;
    if (std::exchange(one->paused, one->wants_pause) != one->wants_pause)
      (one->paused ? changes.pause : changes.resume).push_back(id);
  }
  return changes;
}

void assignment::take(std::vector<kafka::record>& into, std::vector<event_facts>& facts,
                      std::size_t most) {
  const std::size_t share =
      std::max<std::size_t>(most / std::max<std::size_t>(partitions_.size(), 1), 1);
  auto next = partitions_.upper_bound(last_served_);
  for (std::size_t in_vain = 0; into.size() < most && in_vain < partitions_.size(); ++next) {
    if (next == partitions_.end()) next = partitions_.begin();
    partition& home = *next->second;
    const std::size_t before = into.size();
    // One that is alone in having records need not wait for more rounds.
    const std::size_t enough = in_vain + 1 == partitions_.size() ? most : before + share;
    while (into.size() < std::min(most, enough) && !home.buffer.empty() && fill_of(home) < 1)
      hand_out(home, into, facts);
    in_vain = into.size() > before ? 0 : in_vain + 1;
    if (in_vain == 0) last_served_ = home.id;
  }
}

void assignment::hand_out(partition& home, std::vector<kafka::record>& into,
                          std::vector<event_facts>& facts) {
  buffered& first = home.buffer.front();
  std::optional<std::size_t> key;
  if (terms_.order == kafka::ordering::partition) key = home.seed;
  if (terms_.order == kafka::ordering::key && first.record.key)
    key = mixed(home.seed, std::hash<std::string>()(*first.record.key));
  facts.push_back({.key = key, .held_under = &home.hold});
  in_run_.add(next_position_++,
              {.home = &home,
               .offset = first.record.offset,
               .bytes = first.bytes,
               .original = terms_.keeps_originals ? std::make_unique<kafka::record>(first.record)
                                                  : nullptr});
  into.push_back(std::move(first.record));
  ++home.in_run;
  home.run_bytes += first.bytes;
  home.buffer_bytes -= first.bytes;
  if (!home.set_aside) {
    --buffered_;
    buffered_bytes_ -= first.bytes;
  }
  home.buffer.pop_front();
}

std::unique_ptr<kafka::record> assignment::take_original(std::uint64_t position) {
  in_flight* const one = in_run_.find(static_cast<std::int64_t>(position));
  return one != nullptr && !one->home->dropped ? std::move(one->original) : nullptr;
}

void assignment::settle(std::span<const receipt> ended, std::int64_t sent) {
  for (const receipt& note : ended) {
    const auto position = static_cast<std::int64_t>(note.position);
    const in_flight* const one = in_run_.find(position);
    if (one == nullptr) continue;
    partition& home = *one->home;
    --home.in_run;
    home.run_bytes -= one->bytes;
    if (note.fate != event_fate::unfinished && sent <= confirmed_) {
      home.ledger.finish(one->offset);
    } else if (note.fate != event_fate::unfinished) {
      unconfirmed_.push_back({.home = &home, .offset = one->offset, .sent = sent});
      ++home.unconfirmed;
    }
    in_run_.remove(position);
  }
}

void assignment::confirm(std::int64_t confirmed) {
  confirmed_ = std::max(confirmed_, confirmed);
  for (; !unconfirmed_.empty() && unconfirmed_.front().sent <= confirmed_;
       unconfirmed_.pop_front()) {
    const finished& first = unconfirmed_.front();
    first.home->ledger.finish(first.offset);
    --first.home->unconfirmed;
  }
}

progress_map assignment::progress() const {
  progress_map all;
  for (const auto& [id, one] : partitions_) {
    if (auto progress = one->ledger.progress()) all.emplace(id, std::move(*progress));
  }
  return all;
}

std::vector<partition_id> assignment::ids() const {
  std::vector<partition_id> all;
  all.reserve(partitions_.size());
  for (const auto& [id, one] : partitions_) all.push_back(id);
  return all;
}

std::vector<kafka::partition_stats> assignment::stats() const {
  std::vector<kafka::partition_stats> all;
  for (const auto& [id, one] : partitions_) {
    const auto progress = one->ledger.progress();
    all.push_back({.topic = id.topic,
                   .partition = id.number,
                   .offset = progress ? std::optional(progress->offset) : std::nullopt,
                   .in_run = one->in_run,
                   .paused = one->paused});
  }
  return all;
}

bool assignment::is_drained() const {
  return in_run_.empty() && unconfirmed_.empty() &&
         std::ranges::all_of(partitions_, [](const auto& one) {
           return one.second->at_end && one.second->buffer.empty();
         });
}

}  // namespace flyball::detail

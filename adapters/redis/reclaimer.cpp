#include "reclaimer.hpp"

#include <algorithm>
#include <chrono>
#include <utility>

#include <flyball/detail/future_state.hpp>

namespace flyball::detail {

void reclaimer::run(std::vector<redis::entry>& into, std::size_t most,
                    const std::stop_token& stop) {
  if (const auto back_at = link_->server().reconnected_at(); back_at != known_reconnection_) {
    known_reconnection_ = back_at;
    seeks_strays_ = true;
    cursor_ = "-";
    suspects_.clear();
  } else if (clock::now() < next_pass_ && !seeks_strays_) {
    return;
  }
  take_over(next_page(most, stop), into, stop);
  if (cursor_ == "-") end_pass(stop);
}

std::vector<reclaimer::overdue> reclaimer::next_page(std::size_t most,
                                                     const std::stop_token& stop) {
  const seconds least_idle = seeks_strays_ ? seconds(0) : options().reclaim_after;
  redis_command command{"XPENDING", options().stream, options().group};
  command.insert(command.end(),
                 {"IDLE", whole_milliseconds(least_idle), cursor_, "+", std::to_string(most)});
  if (seeks_strays_) command.push_back(member_->name);
  redis_reply rows = link_->server().send(command, stop);
  cursor_ = rows.items.size() == most ? "(" + rows.items.back().items.at(0).text : "-";

  const clock::time_point now = clock::now();
  std::vector<overdue> page;
  for (redis_reply& row : rows.items) {
    overdue one{.id = std::move(row.items.at(0).text),
                .holder = std::move(row.items.at(1).text),
                .idle = std::chrono::milliseconds(row.items.at(2).number),
                .deliveries = static_cast<std::uint64_t>(row.items.at(3).number)};
    if (held_->holds(one.id)) continue;
    // Its delivery never arrived, and so does not count.
    if (one.holder == member_->name) one.deliveries -= std::min<std::uint64_t>(one.deliveries, 1);
    one.abandoned = one.holder != member_->name && one.holder != parking_name;
    if (!one.abandoned || has_fallen_silent(one, now)) page.push_back(std::move(one));
  }
  return page;
}

// While the server was away or busy nobody could renew a claim. So a consumer must stay silent for
// a while after this one has seen the server answer, and for longer if it has seen it fail.
bool reclaimer::has_fallen_silent(const overdue& one, clock::time_point now) {
  using namespace std::chrono_literals;
  suspicion& mine = suspects_.try_emplace(one.holder, suspicion{.since = now}).first->second;
  mine.seen_in_this_pass = true;
  if (one.idle < now - mine.since) mine.since = now;
  const auto back_at = link_->server().reconnected_at();
  return now - mine.since >= std::min<seconds>(options().reclaim_after * 2 / 3, 3s) &&
         (!back_at || now - *back_at > options().reclaim_after + 2s);
}

void reclaimer::take_over(const std::vector<overdue>& page, std::vector<redis::entry>& into,
                          const std::stop_token& stop) {
  // An entry that kills its consumer takes along those held with it, which may not have run at all.
  // So each gets a last chance of its own, and only the guilty one is buried.
  const auto last_delivery = [this](const overdue& one) {
    return std::max<std::uint64_t>(options().max_deliveries, one.abandoned ? 2 : 1);
  };
  const auto is_suspect = [&](const overdue& one) {
    return one.abandoned && one.deliveries + 1 == last_delivery(one);
  };
  std::vector<redis_command> reads;
  reads.reserve(page.size());
  for (const overdue& one : page) reads.push_back({"XRANGE", options().stream, one.id, one.id});
  std::vector<redis_reply> contents = link_->server().send_all(reads, stop);

  std::optional<std::vector<std::string>> living;
  bool has_suspect = held_->holds_suspect();
  std::vector<entry_transfer> claims;
  std::vector<std::size_t> claimed;
  for (std::size_t i = 0; i < page.size(); ++i) {
    const overdue& one = page[i];
    if (contents[i].items.empty()) {
      if (!living) living = link_->living_consumers(stop);
      if (!one.abandoned || std::ranges::count(*living, one.holder) == 0)
        held_->bury({one.id, one.holder, one.deliveries, trimmed_cause});
    } else if (!is_suspect(one) || !std::exchange(has_suspect, true)) {
      claims.push_back({.id = one.id,
                        .from = one.holder,
                        .idle_at_least = std::min(one.idle, options().reclaim_after),
                        .to = member_->name,
                        .deliveries = std::min(one.deliveries + 1, last_delivery(one))});
      claimed.push_back(i);
    }
  }

  const std::vector<entry_standing> found = link_->transfer(claims, stop);
  for (std::size_t i = 0; i < found.size(); ++i) {
    const overdue& one = page[claimed[i]];
    if (found[i] != entry_standing::transferred) continue;
    if (one.deliveries >= last_delivery(one)) {
      held_->bury({one.id, member_->name, one.deliveries, "no delivery of it was acknowledged"});
    } else {
      into.push_back(to_entry(std::move(contents[claimed[i]].items.front()), one.deliveries + 1));
      held_->take(into.back(), is_suspect(one));
    }
  }
}

void reclaimer::end_pass(const std::stop_token& stop) {
  using namespace std::chrono_literals;
  if (std::exchange(seeks_strays_, false)) return;
  std::erase_if(suspects_, [](const auto& one) { return !one.second.seen_in_this_pass; });
  for (auto& [name, one] : suspects_) one.seen_in_this_pass = false;
  next_pass_ = deadline_after(std::min<seconds>(options().reclaim_after / 4, 250ms));
  if (clock::now() < next_sweep_) return;
  next_sweep_ = deadline_after(5 * options().reclaim_after);
  link_->forget_silent_consumers(stop);
}

}  // namespace flyball::detail

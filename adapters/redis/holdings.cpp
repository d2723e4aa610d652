#include "holdings.hpp"

#include <algorithm>
#include <utility>

#include <flyball/detail/future_state.hpp>

#include "scheduler/error_box.hpp"
#include "scheduler/system_thread.hpp"

namespace flyball::detail {

redis_connection redis_member::connect() const {
  return {options.url,
          options.reconnect_for,
          options.on_warning,
          {{"XGROUP", "CREATE", options.stream, options.group, "0", "MKSTREAM"}}};
}

void redis_member::bury(redis_connection& link, const std::string& id, std::uint64_t deliveries,
                        const std::string& cause, const std::stop_token& stop) {
  redis_reply found = link.send({"XRANGE", options.stream, id, id}, stop);
  redis::field_list fields;
  if (!found.items.empty()) fields = to_entry(std::move(found.items.front()), deliveries).fields;
  fields.insert(fields.end(), {{"flyball-id", id},
                               {"flyball-group", options.group},
                               {"flyball-deliveries", std::to_string(deliveries)},
                               {"flyball-error", cause}});
  link.send(xadd(options.dead_letter_stream, fields), stop);
  link.send({"XACK", options.stream, options.group, id}, stop);
  ++dead_letters;
  options.on_warning("flyball: entry " + id + " went to " + options.dead_letter_stream + ": " +
                     cause);
}

redis::entry to_entry(redis_reply&& reply, std::uint64_t deliveries) {
  std::vector<redis_reply> parts = std::move(reply).items;
  redis::entry made{.id = std::move(parts.at(0).text), .fields = {}, .deliveries = deliveries};
  std::vector<redis_reply>& words = parts.at(1).items;
  for (std::size_t i = 0; i + 1 < words.size(); i += 2) {
    made.fields.emplace_back(std::move(words[i].text), std::move(words[i + 1].text));
  }
  return made;
}

holdings::holdings(redis_member& member) : member_(&member), link_(member.connect()) {
  const signal_block for_the_new_thread;
  thread_ = std::jthread([this](const std::stop_token& stop) {
    try {
      serve(stop);
    } catch (...) {
      const std::lock_guard guard(mutex_);
      error_ = std::current_exception();
      changed_.notify_all();
    }
  });
}

bool holdings::take(const redis::entry& one, bool suspect) {
  const std::lock_guard guard(mutex_);
  if (!ids_.insert(one.id).second) return false;
  in_run_[next_position_++] = {.id = one.id, .deliveries = one.deliveries, .suspect = suspect};
  has_suspect_ = has_suspect_ || suspect;
  return true;
}

bool holdings::holds(const std::string& id) const {
  const std::lock_guard guard(mutex_);
  return ids_.contains(id);
}

bool holdings::holds_suspect() const {
  const std::lock_guard guard(mutex_);
  return has_suspect_;
}

void holdings::settle(std::span<const receipt> ended) {
  const std::lock_guard guard(mutex_);
  for (const receipt& one : ended) {
    auto held = in_run_.extract(one.position);
    if (held.empty()) continue;
    held.mapped().end = one;
    ended_.push_back(std::move(held.mapped()));
    ++unreported_;
  }
  changed_.notify_all();
}

void holdings::flush() {
  std::unique_lock guard(mutex_);
  changed_.wait(guard, [this] { return unreported_ == 0 || error_; });
  if (error_) std::rethrow_exception(error_);
  next_position_ = 0;
}

void holdings::check() const {
  const std::lock_guard guard(mutex_);
  if (error_) std::rethrow_exception(error_);
}

void holdings::serve(const std::stop_token& stop) {
  const seconds period = member_->options.reclaim_after / 3;
  clock::time_point renew_at = deadline_after(period);
  while (!stop.stop_requested()) {
    std::unique_lock guard(mutex_);
    changed_.wait_until(guard, stop, renew_at, [this] { return !ended_.empty(); });
    const std::vector<claim> ended = std::exchange(ended_, {});
    std::vector<std::string> running;
    if (clock::now() >= renew_at) {
      for (const auto& [position, one] : in_run_) running.push_back(one.id);
      renew_at = deadline_after(period);
    }
    guard.unlock();
    renew(std::move(running), stop);
    report(ended, stop);
    guard.lock();
    for (const claim& one : ended) {
      ids_.erase(one.id);
      has_suspect_ = has_suspect_ && !one.suspect;
    }
    unreported_ -= ended.size();
    changed_.notify_all();
    // Acknowledgements go in bulk: each costs the server a write to its log.
    changed_.wait_for(guard, stop, std::chrono::milliseconds(2), [] { return false; });
  }
}

// With JUSTID, XCLAIM resets the idle time and does not count a delivery.
void holdings::renew(std::vector<std::string> ids, const std::stop_token& stop) {
  if (ids.empty()) return;
  const redis::consumer_options& options = member_->options;
  ids.insert(ids.begin(), {"XCLAIM", options.stream, options.group, member_->name, "0"});
  ids.emplace_back("JUSTID");
  link_.send(ids, stop);
}

// Backdates the entry, so that it is reclaimed when it should be offered again.
redis_command holdings::park(const claim& one) const {
  const redis::consumer_options& options = member_->options;
  const bool failed = one.end.fate == event_fate::failed;
  const seconds delay =
      failed ? std::min(options.redeliver_after, options.reclaim_after) : seconds(0);
  redis_command command{"XCLAIM", options.stream, options.group, std::string(parking_name),
                        "0",      one.id};
  command.insert(command.end(),
                 {"IDLE", whole_milliseconds(options.reclaim_after - delay), "RETRYCOUNT",
                  std::to_string(one.deliveries - (failed ? 0 : 1)), "JUSTID"});
  return command;
}

void holdings::report(const std::vector<claim>& ended, const std::stop_token& stop) {
  const redis::consumer_options& options = member_->options;
  redis_command done;
  std::vector<const claim*> returned;
  std::vector<redis_command> commands;
  for (const claim& one : ended) {
    if (one.end.fate == event_fate::done) {
      done.push_back(one.id);
    } else if (one.end.fate == event_fate::failed && one.deliveries >= options.max_deliveries) {
      member_->bury(link_, one.id, one.deliveries, message_of(one.end.error), stop);
    } else {
      returned.push_back(&one);
      commands.push_back(park(one));
    }
  }
  if (!done.empty()) {
    done.insert(done.begin(), {"XACK", options.stream, options.group});
    commands.push_back(std::move(done));
  }
  const std::vector<redis_reply> replies = link_.send_all(commands, stop);
  // Redis 7 silently drops a trimmed entry from the pending ones when it is claimed.
  for (std::size_t i = 0; i < returned.size(); ++i) {
    const claim& one = *returned[i];
    if (replies[i].items.empty() &&
        link_.send({"XRANGE", options.stream, one.id, one.id}, stop).items.empty()) {
      member_->bury(link_, one.id, one.deliveries, trimmed_cause, stop);
    }
  }
}

}  // namespace flyball::detail

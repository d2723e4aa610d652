#include "holdings.hpp"

#include <algorithm>
#include <chrono>
#include <utility>

#include <flyball/detail/future_state.hpp>

#include "scheduler/error_box.hpp"
#include "scheduler/system_thread.hpp"

namespace flyball::detail {

holdings::holdings(redis_member& member) : member_(&member), link_(member) {
  const signal_block for_the_new_thread;
  thread_ = std::jthread([this](const std::stop_token& stop) { serve(stop); });
}

void holdings::take(const redis::entry& one, bool suspect) {
  const lock guard(mutex_);
  in_run_[next_position_++] = {.id = one.id,
                               .serial = serial_of_[one.id] = ++serials_,
                               .deliveries = one.deliveries,
                               .suspect = suspect,
                               .safe_until = deadline_after(member_->options.reclaim_after)};
  has_suspect_ = has_suspect_ || suspect;
}

void holdings::bury(dead_letter letter) {
  const lock guard(mutex_);
  const std::uint64_t serial = serial_of_[letter.id] = ++serials_;
  burials_.push_back({.letter = std::move(letter), .serial = serial});
  changed_.notify_all();
}

bool holdings::holds(const std::string& id) const {
  const lock guard(mutex_);
  return serial_of_.contains(id);
}

bool holdings::holds_suspect() const {
  const lock guard(mutex_);
  return has_suspect_;
}

bool holdings::is_current(const std::string& id, std::uint64_t serial) const {
  const auto found = serial_of_.find(id);
  return found != serial_of_.end() && found->second == serial;
}

void holdings::forget(const std::string& id, std::uint64_t serial) {
  if (is_current(id, serial)) serial_of_.erase(id);
}

void holdings::settle(std::span<const receipt> ended) {
  const lock guard(mutex_);
  for (const receipt& one : ended) {
    auto held = in_run_.extract(one.position);
    if (held.empty()) continue;
    held.mapped().fate = one.fate;
    if (one.fate == event_fate::failed) held.mapped().cause = message_of(one.error);
    ended_.push_back(std::move(held.mapped()));
  }
  changed_.notify_all();
}

void holdings::flush() {
  lock guard(mutex_);
  flushing_ = true;
  changed_.notify_all();
  changed_.wait(guard, [this] { return !flushing_; });
  next_position_ = 0;
  if (error_) std::rethrow_exception(std::exchange(error_, nullptr));
}

void holdings::check() const {
  const lock guard(mutex_);
  if (error_) std::rethrow_exception(error_);
}

template <class F>
void holdings::step(lock& guard, const F& action) {
  std::exception_ptr error;
  guard.unlock();
  try {
    action();
  } catch (...) {
    error = std::current_exception();
  }
  guard.lock();
  if (!error_) error_ = error;
}

void holdings::serve(const std::stop_token& stop) {
  const seconds period = member_->options.reclaim_after / 3;
  clock::time_point renew_at = deadline_after(period);
  lock guard(mutex_);
  const auto has_letters = [this] { return !burials_.empty() && clock::now() >= bury_at_; };
  while (!stop.stop_requested()) {
    changed_.wait_until(guard, stop, burials_.empty() ? renew_at : std::min(renew_at, bury_at_),
                        [&] { return !ended_.empty() || flushing_ || has_letters(); });
    const bool is_last = flushing_;
    if (clock::now() >= renew_at) {
      renew_at = deadline_after(period);
      renew(guard, stop);
    }
    report(guard, stop);
    if (is_last || has_letters()) write_letters(guard);
    if (is_last) {
      // They stay pending, for the next consumer to bury.
      for (const burial& one : std::exchange(burials_, {})) forget(one.letter.id, one.serial);
      letters_refused_since_.reset();
      flushing_ = false;
      changed_.notify_all();
    }
    // Acknowledgements go in bulk: each costs the server a write to its log.
    changed_.wait_for(guard, stop, std::chrono::milliseconds(2), [this] { return flushing_; });
  }
}

void holdings::renew(lock& guard, const std::stop_token& stop) {
  const std::string& me = member_->name;
  std::vector<entry_transfer> renewals;
  std::vector<std::uint64_t> positions;
  for (const auto& [position, one] : in_run_) {
    if (!is_current(one.id, one.serial)) continue;
    renewals.push_back({.id = one.id, .from = me, .to = me, .deliveries = one.deliveries});
    positions.push_back(position);
  }
  for (const auto& [letter, serial] : burials_) {
    if (letter.holder == me && is_current(letter.id, serial))
      renewals.push_back({.id = letter.id, .from = me, .to = me, .deliveries = letter.deliveries});
  }
  const clock::time_point safe_until = deadline_after(member_->options.reclaim_after);
  step(guard, [&] {
    const std::vector<entry_standing> found = link_.transfer(renewals, stop);
    if (std::ranges::count(found, entry_standing::trimmed) > 0) link_.show_life(stop);
  });
  const clock::time_point now = clock::now();
  for (const std::uint64_t position : positions) {
    const auto held = in_run_.find(position);
    if (held != in_run_.end() && now < held->second.safe_until)
      held->second.safe_until = safe_until;
  }
}

// Acknowledgements come first, and depend on nothing else.
void holdings::report(lock& guard, const std::stop_token& stop) {
  const std::vector<claim> ended = std::exchange(ended_, {});
  if (ended.empty()) return;
  std::vector<std::string> done;
  std::vector<claim> others;
  for (const claim& one : ended) {
    if (!is_current(one.id, one.serial)) continue;
    if (one.fate == event_fate::done) {
      done.push_back(one.id);
    } else {
      others.push_back(one);
    }
  }
  step(guard, [&] { link_.acknowledge(done, stop); });
  std::vector<burial> letters;
  step(guard, [&] { letters = give_back(others, stop); });
  for (burial& one : letters) {
    if (!is_current(one.letter.id, one.serial)) continue;
    one.serial = serial_of_[one.letter.id] = ++serials_;
    burials_.push_back(std::move(one));
  }
  for (const claim& one : ended) {
    forget(one.id, one.serial);
    has_suspect_ = has_suspect_ && !one.suspect;
  }
}

// Parks each, backdated so that it is reclaimed when it should be offered again. Returns those that
// are to be buried instead.
std::vector<holdings::burial> holdings::give_back(const std::vector<claim>& ended,
                                                  const std::stop_token& stop) {
  const redis::consumer_options& options = member_->options;
  const auto is_spent = [&](const claim& one) {
    return one.fate == event_fate::failed && one.deliveries >= options.max_deliveries;
  };
  std::vector<entry_transfer> transfers;
  for (const claim& one : ended) {
    const bool failed = one.fate == event_fate::failed;
    const seconds delay =
        failed ? std::min(options.redeliver_after, options.reclaim_after) : seconds(0);
    transfers.push_back({.id = one.id,
                         .from = member_->name,
                         .to = is_spent(one) ? member_->name : parking_name,
                         .idle_after = is_spent(one) ? seconds(0) : options.reclaim_after - delay,
                         .deliveries = one.deliveries - (failed ? 0 : 1)});
  }
  const std::vector<entry_standing> found = link_.transfer(transfers, stop);
  std::vector<burial> letters;
  for (std::size_t i = 0; i < ended.size(); ++i) {
    using enum entry_standing;
    const claim& one = ended[i];
    const bool is_held = found.at(i) == trimmed || (found[i] == transferred && is_spent(one));
    // Nobody else knows of it: its stream is gone, with the group.
    const bool is_orphan = found[i] == vanished && clock::now() < one.safe_until;
    if (!is_held && !is_orphan) continue;
    letters.push_back({.letter = {.id = one.id,
                                  .holder = is_held ? std::optional(member_->name) : std::nullopt,
                                  .deliveries = one.deliveries,
                                  .cause = is_spent(one) ? one.cause : trimmed_cause},
                       .serial = one.serial});
  }
  return letters;
}

// A server that is full refuses these and nothing else, so they must hold nothing up.
void holdings::write_letters(lock& guard) {
  constexpr std::size_t most_at_a_time = 256;
  constexpr std::chrono::milliseconds before_next_try{250};
  for (std::size_t count = 0; !burials_.empty() && (flushing_ || count < most_at_a_time); ++count) {
    const burial& first = burials_.front();
    bool refused = false;
    const auto write = [&] {
      try {
        link_.bury(first.letter);
        letters_refused_since_.reset();
      } catch (const redis_away& away) {
        refused = true;
        const clock::time_point since = letters_refused_since_.value_or(clock::now());
        if (!std::exchange(letters_refused_since_, since))
          member_->options.on_warning(std::string(away.what()) + "; dead letters wait");
        if (clock::now() - since >= member_->options.reconnect_for) throw;
      }
    };
    if (is_current(first.letter.id, first.serial)) step(guard, write);
    if (refused) {
      bury_at_ = clock::now() + before_next_try;
      return;
    }
    forget(first.letter.id, first.serial);
    burials_.pop_front();
  }
}

}  // namespace flyball::detail

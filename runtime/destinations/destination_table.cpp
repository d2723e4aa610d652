#include "destinations/destination_table.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <string>
#include <tuple>
#include <utility>

#include "control/bounds.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

using status = destination_entry::status;

// A destination that has stopped answering may take one slot for so many that it leaves free.
constexpr std::size_t free_per_silent = 4;
// What counts as free for work that needs no thread, which may still hold a socket.
constexpr std::size_t free_without_threads = 1024;

constexpr std::uint64_t successes_per_stray_failure = 10;
constexpr std::uint64_t few_tasks = 8;
constexpr double retries_per_success = 0.1;
constexpr double most_saved_retries = 100;

// How many destinations without work are remembered. Those that have learned something are apart,
// so that a flood of new keys does not push them out.
constexpr std::size_t most_idle_tuned = 1024;
constexpr std::size_t most_idle_plain = 4096;
constexpr std::size_t most_owing = 65'536;
constexpr std::chrono::minutes longest_idle{10};

// For the first of its waiters.
clock::time_point allowed_at(const destination_entry& one) {
  return std::max(one.held_until(), one.rate.ready_at(one.waiters.front().weight));
}

destination_stats stats_of(const destination_entry& one, clock::time_point now) {
  return {.key = one.key,
          .limit = one.limit(),
          .running = one.running,
          .queued = one.waiters.size(),
          .succeeded = one.succeeded,
          .failed = one.failed,
          .state = one.state(),
          .held = one.held_until() > now};
}

}  // namespace

void check(const destination& where) {
  constexpr std::size_t longest_key = 1024;
  require(where.key.size() <= longest_key, "a destination's key must have at most 1,024 bytes");
  require(std::isfinite(where.weight) && where.weight >= 0,
          "a destination's weight must be finite, and 0 or more");
}

destination_table::destination_table(table_options options, token_bucket& overall)
    : options_(std::move(options)),
      overall_(&overall),
      shared_(options_.tuning, options_.first_shared, options_.wall_offset) {
  require(options_.each.max_limit >= 1, "each_destination.max_limit must be at least 1");
  static_cast<void>(token_bucket(options_.each.rate, "each_destination.rate"));
}

destination_table::~destination_table() = default;

void destination_table::set_bounds(std::size_t least, std::size_t most) {
  shared_.set_least(least);
  options_.most_running = most;
}

void destination_table::add(waiter& one, const destination& where, const void* urged_by,
                            clock::time_point now) {
  check(where);
  forget_idle(now);
  entry& home = find_or_make(where.key);
  if (!home.has_work()) home.quiet_since = now;
  one.where = &home;
  one.weight = where.weight;
  if (urged_by == nullptr) {
    home.waiters.push_back(one);
  } else {
    const bool follows = home.last_urgent != nullptr && home.urged_by == urged_by;
    home.waiters.insert(
        follows ? std::next(home.waiters.iterator_to(*home.last_urgent)) : home.waiters.begin(),
        one);
    home.last_urgent = &one;
    home.urged_by = urged_by;
  }
  ++waiting_;
  place(home, now);
}

void destination_table::leave_line(waiter& one) {
  entry& home = *one.where;
  if (home.last_urgent == &one) home.last_urgent = nullptr;
  home.waiters.erase(home.waiters.iterator_to(one));
  --waiting_;
}

void destination_table::remove(waiter& one, clock::time_point now) {
  leave_line(one);
  place(*one.where, now);
}

destination_entry& destination_table::find_or_make(std::string_view key) {
  if (const auto found = entries_.find(key); found != entries_.end()) return *found->second;
  auto made = std::make_unique<entry>(key, options_.each);
  const std::string_view kept = made->key;
  return *entries_.emplace(kept, std::move(made)).first->second;
}

void destination_table::forget_idle(clock::time_point now) {
  const auto trim = [&](line& oldest_first, std::size_t most, bool expires) {
    while (oldest_first.size() > most || (expires && !oldest_first.empty() &&
                                          now - oldest_first.front().quiet_since > longest_idle)) {
      entry& one = oldest_first.front();
      move_to(one, status::busy);
      call_at(one, clock::time_point::max());
      entries_.erase(entries_.find(one.key));
    }
  };
  trim(idle_plain_, most_idle_plain, true);
  trim(idle_tuned_, most_idle_tuned, true);
  trim(owing_, most_owing, false);
}

destination_table::line* destination_table::line_of(entry::status which) {
  switch (which) {
    case status::ready_alone: return &ready_alone_;
    case status::ready_sharing: return &ready_sharing_;
    case status::ready_computing: return &ready_computing_;
    case status::owing: return &owing_;
    case status::idle_tuned: return &idle_tuned_;
    case status::idle_plain: return &idle_plain_;
    default: return nullptr;
  }
}

void destination_table::move_to(entry& one, entry::status next) {
  if (next == one.now) return;
  if (line* const old = line_of(one.now)) old->erase(old->iterator_to(one));
  if (line* const joined = line_of(next)) joined->push_back(one);
  one.now = next;
  one.turn = ++turns_;
}

void destination_table::call_at(entry& one, clock::time_point when) {
  if (one.in_agenda.is_linked()) {
    if (one.due == when) return;
    agenda_.erase(agenda_.iterator_to(one));
  }
  one.due = when;
  if (when != clock::time_point::max()) agenda_.insert(one);
}

bool destination_table::has_room(const entry& one, clock::time_point now) const {
  if (one.running >= one.limit()) return false;
  const std::size_t on_threads = running() - std::min(running(), threadless_);
  const std::size_t free =
      one.threadless ? free_without_threads
                     : options_.most_running - std::min(options_.most_running, on_threads);
  return now - one.quiet_since < options_.tuning.patience || free_per_silent * one.running <= free;
}

// Without the memory for a controller, the limit stays as it is.
void destination_table::begin_tuning(entry& one, clock::time_point now) noexcept try {
  if (one.tuned) return;
  const auto pass_on = [this, &one](decision made) {
    made.destination = one.key;
    if (options_.on_decision) options_.on_decision(made);
  };
  controller_options start{.max_limit = options_.each.max_limit,
                           .initial_limit = one.climb.load(),
                           .tuning = options_.tuning,
                           .on_decision = pass_on};
  if (const auto knee = one.climb.knee()) start.warm_start = {.limit = *knee};
  one.tuned = std::make_unique<tuned_limit>(std::move(start), options_.wall_offset);
  one.tuned->set_running(one.running, now);
  one.tuned->overshoots().add(now - clock::duration(1), {.succeeded = one.succeeded}, false);
} catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch)
}

void destination_table::announce(const entry& one, std::size_t old_limit, decision_reason why,
                                 clock::time_point now) const {
  if (!options_.on_decision || one.limit() == old_limit) return;
  options_.on_decision({.time = now.time_since_epoch() + options_.wall_offset,
                        .state = one.state(),
                        .reason = why,
                        .old_limit = old_limit,
                        .new_limit = one.limit(),
                        .destination = one.key});
}

// The climb passes over a few failures. More are for the controller to judge.
void destination_table::follow_climb(entry& one, const destination_slot& slot, outcome result,
                                     clock::time_point now) {
  using enum decision_reason;
  const std::size_t old_limit = one.limit();
  if (result == outcome::success) one.climb.add(slot.company, now - slot.began);
  const bool fails = result == outcome::failure && one.failed > 1 &&
                     one.failed + one.waiters.size() >= few_tasks &&
                     one.failed * successes_per_stray_failure > one.succeeded;
  if (one.climb.knee() || one.climb.is_blind() || fails || result == outcome::overloaded)
    begin_tuning(one, now);
  const decision_reason of_climb = one.limit() > old_limit ? step_paid : more_evidence;
  announce(one, old_limit, one.tuned ? knee_estimated : of_climb, now);
}

clock::time_point destination_table::next_look(const entry& one) const {
  if (one.tuned) return one.tuned->next_look();
  return later_by(one.moved_at, one.climb.longest_silence(options_.tuning.patience));
}

void destination_table::place_idle(entry& one, clock::time_point now) {
  const clock::time_point clear_at = std::max(one.held_until(), one.rate.full_at());
  one.quiet_since = now;
  if (clear_at <= now) {
    move_to(one, one.tuned ? status::idle_tuned : status::idle_plain);
    call_at(one, clock::time_point::max());
    return;
  }
  // A controller takes ten times the memory of the rest.
  if (one.tuned && owing_.size() >= most_idle_tuned) {
    one.old_hold = one.held_until();
    one.tuned.reset();
    one.climb = first_climb(options_.each.max_limit);
  }
  move_to(one, status::owing);
  call_at(one, clear_at);
}

// Returns when its cores are to be written off.
clock::time_point destination_table::let_time_pass(entry& one, clock::time_point now) {
  const clock::time_point stuck_at =
      later_by(one.moved_at, one.computing.stuck_after(options_.tuning.patience));
  if (one.on_cores > 0 && now >= stuck_at) {
    on_cores_ -= std::exchange(one.on_cores, 0);
    one.computing = {};
  }
  if (one.tuned) {
    one.tuned->look_if_due(now);
  } else if (one.running > 0 && !one.waiters.empty() && now >= next_look(one)) {
    const std::size_t old_limit = one.limit();
    set_running(one, one.running, now);
    if (one.running >= old_limit) one.climb.break_silence();
    announce(one, old_limit, decision_reason::no_completions, now);
  }
  return one.on_cores > 0 ? stuck_at : clock::time_point::max();
}

void destination_table::place(entry& one, clock::time_point now) {
  clock::time_point due = let_time_pass(one, now);
  if (!one.has_work()) {
    place_idle(one, now);
    return;
  }
  status next = status::busy;
  if (!one.waiters.empty()) {
    const clock::time_point allowed = allowed_at(one);
    if (allowed > now || !has_room(one, now)) {
      due = std::min(due, allowed > now ? allowed : next_look(one));
    } else if (one.computing.holds()) {
      next = status::ready_computing;
    } else {
      next = shared_.covers(one, now) ? status::ready_sharing : status::ready_alone;
    }
  }
  move_to(one, next);
  call_at(one, due);
}

bool destination_table::is_open(entry::status ready) const {
  return ready == status::ready_alone || (ready == status::ready_sharing && shared_.has_room()) ||
         (ready == status::ready_computing && on_cores_ < options_.cores);
}

destination_waiter* destination_table::first_in_turn() {
  entry* first = nullptr;
  for (line* const ready : {&ready_alone_, &ready_sharing_, &ready_computing_}) {
    if (!ready->empty() && is_open(ready->front().now) &&
        (first == nullptr || ready->front().turn < first->turn))
      first = &ready->front();
  }
  return first != nullptr ? &first->waiters.front() : nullptr;
}

destination_waiter* destination_table::next(clock::time_point now) {
  while (!agenda_.empty() && agenda_.begin()->due <= now) place(*agenda_.begin(), now);
  shared_.look_if_due(!ready_sharing_.empty(), now);
  due_ = clock::time_point::max();
  saving_for_ = 0;
  while (waiter* const first = first_in_turn()) {
    const status before = first->where->now;
    place(*first->where, now);
    if (first->where->now != before) continue;
    // Lighter work does not overtake it, or heavy work might never start.
    const clock::time_point allowed = overall_->ready_at(first->weight);
    if (allowed <= now) return first;
    due_ = allowed;
    saving_for_ = first->weight;
    break;
  }
  return nullptr;
}

clock::time_point destination_table::next_due() const {
  if (waiting_ == 0) return clock::time_point::max();
  clock::time_point due = due_;
  if (!agenda_.empty()) due = std::min(due, agenda_.begin()->due);
  if (!ready_sharing_.empty() && !shared_.has_room()) due = std::min(due, shared_.next_look());
  return due;
}

bool destination_table::has_held_work(clock::time_point now) const {
  return std::ranges::any_of(
      agenda_, [now](const entry& one) { return !one.waiters.empty() && allowed_at(one) > now; });
}

std::optional<destination_slot> destination_table::start(waiter& one, clock::time_point now) {
  entry& home = *one.where;
  place(home, now);
  if (!is_open(home.now) || home.rate.ready_at(one.weight) > now ||
      !overall_->try_draw(one.weight, now))
    return std::nullopt;
  home.rate.draw(one.weight, now);
  leave_line(one);
  const destination_slot slot{.where = &home,
                              .began = now,
                              .company = home.running + 1,
                              .weight = one.weight,
                              .computes = home.now == status::ready_computing,
                              .shared = home.now == status::ready_sharing};
  occupy(slot, now);
  move_to(home, status::busy);  // and from there to the back of its line
  place(home, now);
  return slot;
}

void destination_table::set_running(entry& one, std::size_t running, clock::time_point now) {
  totals_.set_running(totals_.running() + running - one.running, now);
  if (!one.tuned)
    one.climb.add_busy(static_cast<double>(one.running) * seconds(now - one.moved_at));
  one.running = running;
  one.moved_at = now;
  if (one.tuned) one.tuned->set_running(running, now);
}

void destination_table::occupy(const destination_slot& slot, clock::time_point now) {
  entry& home = *slot.where;
  set_running(home, home.running + 1, now);
  if (slot.computes) {
    ++home.on_cores;
    ++on_cores_;
  }
  if (slot.shared) shared_.enter(home, now);
}

bool destination_table::vacate(const destination_slot& slot, clock::time_point now) {
  entry& home = *slot.where;
  set_running(home, home.running - 1, now);
  if (slot.computes && home.on_cores > 0) {
    --home.on_cores;
    --on_cores_;
  }
  return slot.shared && shared_.leave(home, now);
}

void destination_table::step_aside(const destination_slot& slot, clock::time_point now) {
  ++slot.where->aside;
  abandon(slot, now);
}

void destination_table::step_back(destination_slot& slot, clock::time_point left,
                                  clock::time_point now) {
  --slot.where->aside;
  slot.began += now - left;
  occupy(slot, now);
  place(*slot.where, now);
}

void destination_table::hold(const destination_slot& slot, seconds retry_after,
                             clock::time_point now) {
  if (!(retry_after > seconds(0))) return;
  entry& home = *slot.where;
  begin_tuning(home, now);
  if (home.tuned) home.tuned->hold(retry_after, now);
  place(home, now);
}

void destination_table::reweigh(destination_slot& slot, double weight, clock::time_point now) {
  const double more = weight - std::exchange(slot.weight, weight);
  if (more == 0) return;
  overall_->draw(more, now);
  slot.where->rate.draw(more, now);
  place(*slot.where, now);
}

void destination_table::finish(const destination_slot& slot, outcome result, clock::time_point now,
                               bool computed) {
  entry& home = *slot.where;
  const seconds took = now - slot.began;
  const double work = as_work(slot.weight);
  home.computing.add(computed, took);
  ++(result == outcome::success ? home.succeeded : home.failed);
  if (result == outcome::success || result == outcome::bad_item) {
    if (!slot.computes) shared_.note_success(home, took, running(), now);
    home.quiet_since = now;
    home.retries = std::min(home.retries + retries_per_success, most_saved_retries);
  }
  totals_.seen().record(result, took, work);
  if (!home.tuned) follow_climb(home, slot, result, now);
  if (home.tuned) home.tuned->record(result, took, work, now);
  if (vacate(slot, now)) shared_.record(result, took, work, now);
  place(home, now);
}

void destination_table::abandon(const destination_slot& slot, clock::time_point now) {
  vacate(slot, now);
  place(*slot.where, now);
}

// The table may not have heard of the failure yet.
overshoot_log::blame destination_table::blame(std::string_view key,
                                              clock::time_point failed_at) const {
  const auto found = entries_.find(key);
  if (found == entries_.end()) return overshoot_log::blame::no;
  const entry& one = *found->second;
  return one.tuned ? one.tuned->overshoots().judge(failed_at) : overshoot_log::blame::perhaps;
}

bool destination_table::spend_retry(std::string_view key) {
  const auto found = entries_.find(key);
  if (found == entries_.end() || found->second->retries < 1) return false;
  --found->second->retries;
  return true;
}

std::vector<destination_stats> destination_table::busiest(std::size_t most,
                                                          clock::time_point now) const {
  const auto busier = [](const entry* one, const entry* other) {
    const auto load = [](const entry* it) {
      return std::tuple(it->running, it->waiters.size(), it->succeeded + it->failed);
    };
    return load(one) != load(other) ? load(one) > load(other) : one->key < other->key;
  };
  std::vector<const entry*> all;
  all.reserve(entries_.size());
  for (const auto& [key, one] : entries_) all.push_back(one.get());
  std::vector<const entry*> chosen(std::min(most, all.size()));
  std::ranges::partial_sort_copy(all, chosen, busier);

  std::vector<destination_stats> found;
  found.reserve(chosen.size());
  for (const entry* one : chosen) found.push_back(stats_of(*one, now));
  return found;
}

std::optional<destination_stats> destination_table::find(std::string_view key,
                                                         clock::time_point now) const {
  const auto found = entries_.find(key);
  if (found == entries_.end()) return std::nullopt;
  return stats_of(*found->second, now);
}

observation destination_table::take_totals(clock::time_point now) { return totals_.take(now); }

}  // namespace flyball::detail

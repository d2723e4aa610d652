// Who may start next, among work that waits for destinations. The pool and the limiter both run it.
// It reads no clock, calls no users' code and is not thread-safe. docs/destinations.md has the
// rules.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string_view>
#include <unordered_map>
#include <vector>

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>

#include <flyball/destination.hpp>
#include <flyball/detail/pinned.hpp>

#include "destinations/destination_entry.hpp"
#include "destinations/shared_limit.hpp"

namespace flyball::detail {

// Throws std::invalid_argument for a key that is too long, or a bad weight.
void check(const destination& where);

struct table_options {
  destination_options each{};
  flyball::tuning tuning{};
  std::size_t most_running = 1;  // over all destinations; the owner enforces it
  std::size_t first_shared = 0;  // where the shared limit starts; 0 leaves it to the table
  std::size_t cores = 1;         // for work that is reported to have computed
  moment wall_offset{0};         // from the steady clock to Unix time
  // Gets each destination's decisions, from within the table's calls.
  std::function<void(const decision&)> on_decision{};
};

// Work that has started. Its destination is not forgotten before finish() or abandon().
struct destination_slot {
  destination_entry* where = nullptr;
  clock::time_point began{};
  std::size_t company = 1;  // how many were running then, with it
  double weight = 1;        // as drawn from the rates
  bool computes = false;    // it takes one of the cores
  bool shared = false;      // it also counts against the shared limit
};

// `now` must not run backwards from call to call.
class destination_table : pinned {
 public:
  using waiter = destination_waiter;

  // Every start also draws on `overall`. Throws std::invalid_argument naming a bad option.
  destination_table(table_options options, token_bucket& overall);
  ~destination_table();

  // `one` stays where it is until it has started or been removed. With `urged_by` it goes first in
  // its destination's line, or right behind the last that was urged by the same. If this throws,
  // nothing has been added.
  void add(waiter& one, const destination& where, const void* urged_by, clock::time_point now);
  void remove(waiter& one, clock::time_point now);

  // The waiter whose turn it is, if any may start now.
  [[nodiscard]] waiter* next(clock::time_point now);
  // Starts a waiter, in its turn or out of it, if its destination and the rates allow.
  [[nodiscard]] std::optional<destination_slot> start(waiter& one, clock::time_point now);
  // After next() has returned null: when time alone may change that.
  [[nodiscard]] clock::time_point next_due() const;
  // Whether some waiter is held by a retry-after or its destination's rate.
  [[nodiscard]] bool has_held_work(clock::time_point now) const;
  // After next() has returned null: the weight of the waiter that only the overall rate holds back,
  // or 0.
  [[nodiscard]] double saving_for() const { return saving_for_; }

  // So many of the running hold no thread.
  void set_threadless(std::size_t count) { threadless_ = count; }
  // For work that is running: a retry-after, and its weight as it has turned out.
  void hold(const destination_slot& slot, seconds retry_after, clock::time_point now);
  void reweigh(destination_slot& slot, double weight, clock::time_point now);
  // While it waits for other work, from `left` on, its slot is free.
  void step_aside(const destination_slot& slot, clock::time_point now);
  void step_back(destination_slot& slot, clock::time_point left, clock::time_point now);
  // `computed` says that it has waited for nothing.
  void finish(const destination_slot& slot, outcome result, clock::time_point now,
              bool computed = false);
  // For work that was cancelled, and says nothing about its destination.
  void abandon(const destination_slot& slot, clock::time_point now);

  // For a stream's retries: whether the destination's own overshoot caused a failure at that time,
  // and whether its own successes have earned it another attempt.
  [[nodiscard]] overshoot_log::blame blame(std::string_view key, clock::time_point failed_at) const;
  [[nodiscard]] bool spend_retry(std::string_view key);

  // The shared limit never goes below `least`.
  void set_bounds(std::size_t least, std::size_t most);
  [[nodiscard]] std::size_t most_running() const { return options_.most_running; }
  [[nodiscard]] std::size_t running() const { return totals_.running(); }
  [[nodiscard]] std::size_t waiting() const { return waiting_; }
  // How many destinations it remembers.
  [[nodiscard]] std::size_t size() const { return entries_.size(); }
  // By the work that is running, then by what is waiting, and then by what has ended.
  [[nodiscard]] std::vector<destination_stats> busiest(std::size_t most,
                                                       clock::time_point now) const;
  // Nothing for a key that it does not remember.
  [[nodiscard]] std::optional<destination_stats> find(std::string_view key,
                                                      clock::time_point now) const;
  // What all destinations have done since the last call.
  [[nodiscard]] observation take_totals(clock::time_point now);

 private:
  using entry = destination_entry;
  using line = entry::list_by<&entry::in_line>;
  using agenda = boost::intrusive::multiset<
      entry, boost::intrusive::member_hook<entry, entry::set_hook, &entry::in_agenda>,
      boost::intrusive::compare<entry::sooner>>;

  [[nodiscard]] entry& find_or_make(std::string_view key);
  void forget_idle(clock::time_point now);
  // After any change of an entry: puts it in the right line, and on the agenda.
  void place(entry& one, clock::time_point now);
  [[nodiscard]] clock::time_point let_time_pass(entry& one, clock::time_point now);
  void place_idle(entry& one, clock::time_point now);
  void move_to(entry& one, entry::status next);
  void call_at(entry& one, clock::time_point when);
  [[nodiscard]] line* line_of(entry::status which);
  void leave_line(waiter& one);
  [[nodiscard]] bool has_room(const entry& one, clock::time_point now) const;
  void begin_tuning(entry& one, clock::time_point now) noexcept;
  void follow_climb(entry& one, const destination_slot& slot, outcome result,
                    clock::time_point now);
  // For an entry that its limit holds back: when to look at it again.
  [[nodiscard]] clock::time_point next_look(const entry& one) const;
  void announce(const entry& one, std::size_t old_limit, decision_reason why,
                clock::time_point now) const;
  void occupy(const destination_slot& slot, clock::time_point now);
  // Returns whether it still counted against the shared limit.
  bool vacate(const destination_slot& slot, clock::time_point now);
  void set_running(entry& one, std::size_t running, clock::time_point now);
  [[nodiscard]] waiter* first_in_turn();
  // Whether it is ready, and what it shares with others has room.
  [[nodiscard]] bool is_open(entry::status ready) const;

  table_options options_;
  token_bucket* overall_;
  std::unordered_map<std::string_view, std::unique_ptr<entry>> entries_;
  std::size_t waiting_ = 0;
  std::uint64_t turns_ = 0;
  running_books totals_;
  clock::time_point due_ = clock::time_point::max();  // by the overall rate
  double saving_for_ = 0;
  std::size_t threadless_ = 0;

  line ready_alone_;
  line ready_sharing_;
  line ready_computing_;
  line owing_;
  line idle_tuned_;
  line idle_plain_;
  agenda agenda_;
  shared_limit shared_;
  std::size_t on_cores_ = 0;
};

}  // namespace flyball::detail

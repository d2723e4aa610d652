// What a destination_table remembers of one key, and of one piece of work that waits for it.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>

#include "destinations/computing_streak.hpp"
#include "destinations/first_climb.hpp"
#include "destinations/token_bucket.hpp"
#include "destinations/tuned_limit.hpp"

namespace flyball::detail {

struct destination_entry;

struct destination_waiter : boost::intrusive::list_base_hook<> {
  destination_entry* where = nullptr;
  double weight = 1;
};

struct destination_entry {
  using list_hook = boost::intrusive::list_member_hook<>;
  using set_hook = boost::intrusive::set_member_hook<>;
  template <auto Hook>
  using list_by =
      boost::intrusive::list<destination_entry,
                             boost::intrusive::member_hook<destination_entry, list_hook, Hook>>;

  enum class status : std::uint8_t {
    busy,  // it has work, of which none may start
    ready_alone,
    ready_sharing,    // if the shared limit has room
    ready_computing,  // if a core is free
    owing,            // it has no work, but a hold or a rate that must not be forgotten yet
    idle_tuned,
    idle_plain,
  };

  struct sooner {
    bool operator()(const destination_entry& one, const destination_entry& other) const {
      return one.due < other.due;
    }
  };

  destination_entry(std::string_view name, const destination_options& each)
      : key(name), rate(each.rate, "each_destination.rate"), climb(each.max_limit) {}

  [[nodiscard]] std::size_t limit() const {
    return tuned ? tuned->control().limit() : climb.load();
  }
  [[nodiscard]] control_state state() const {
    return tuned ? tuned->control().state() : control_state::add_thread;
  }
  [[nodiscard]] clock::time_point held_until() const {
    return tuned ? std::max(tuned->held_until(), old_hold) : old_hold;
  }
  [[nodiscard]] bool has_work() const { return running + aside > 0 || !waiters.empty(); }

  std::string key;
  token_bucket rate;
  first_climb climb;
  computing_streak computing;
  clock::time_point old_hold;          // of a controller that it has lost
  std::unique_ptr<tuned_limit> tuned;  // after the climb, or many failures
  boost::intrusive::list<destination_waiter> waiters;
  // The latest that went ahead of the others, while it waits, and who had posted it.
  destination_waiter* last_urgent = nullptr;
  const void* urged_by = nullptr;
  bool threadless = false;  // its work goes on without a thread
  std::size_t running = 0;
  std::size_t aside = 0;     // started, and waiting for other tasks
  std::size_t shared = 0;    // of the running, those that count against the shared limit
  std::size_t on_cores = 0;  // and those that take a core
  std::uint64_t succeeded = 0;
  std::uint64_t failed = 0;
  double retries = 2;  // that it may make, whatever other destinations have used
  // Its last success, or when it last began or ceased to have work.
  clock::time_point quiet_since;
  clock::time_point moved_at;  // its last start or end

  status now = status::busy;
  std::uint64_t turn = 0;  // when it joined its line
  list_hook in_line;
  clock::time_point due;
  set_hook in_agenda;

  // The shared limit's.
  std::uint64_t window = 0;
  seconds excess{0};               // of its durations in that window, over those that show no queue
  clock::time_point shared_since;  // the last change of `shared`
  std::uint64_t successes_then = 0;  // of all destinations
  list_hook in_shared;
};

}  // namespace flyball::detail

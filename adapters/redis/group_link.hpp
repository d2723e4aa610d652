// What a consumer does to its group's pending entries. Each step that depends on who holds an entry
// is a Lua script, and so atomic. A server that refuses scripts gets plain commands in their place.
#pragma once

#include <atomic>
#include <cstdint>
#include <optional>
#include <span>
#include <stop_token>
#include <string>
#include <string_view>
#include <vector>

#include "connection.hpp"

namespace flyball::detail {

// Entries that a consumer gives back are parked under this name, which tells them from those of a
// consumer that died.
inline constexpr const char* parking_name = "flyball-returned";
inline constexpr const char* trimmed_cause = "it was deleted from the stream while pending";

// One consumer's place in its group.
struct redis_member {
  redis::consumer_options options;
  std::string name;
  std::atomic<std::uint64_t> dead_letters{0};
  outage_clock outage{no_outage};
};

[[nodiscard]] redis::entry to_entry(redis_reply&& reply, std::uint64_t deliveries);

// Gives a pending entry to `to`, if `from` has held it for `idle_at_least`.
struct entry_transfer {
  std::string id;
  std::string from;
  seconds idle_at_least{0};
  std::string to;
  seconds idle_after{0};
  std::uint64_t deliveries = 0;
};

enum class entry_standing : std::uint8_t {
  transferred,
  trimmed,    // `from` still holds it, but it is not in the stream any more
  elsewhere,  // another consumer holds it, or it has been renewed
  settled,    // it is not pending
  vanished,   // it is neither pending nor in the stream
};

struct dead_letter {
  std::string id;
  std::optional<std::string> holder;  // empty for an entry that is not pending any more
  std::uint64_t deliveries = 0;
  std::string cause;
};

class group_link {
 public:
  explicit group_link(redis_member& member);

  [[nodiscard]] redis_connection& server() { return server_; }

  // Only those that this consumer still holds: another's may be a new entry with an old id.
  void acknowledge(std::span<const std::string> ids, const std::stop_token& stop);
  [[nodiscard]] std::vector<entry_standing> transfer(std::span<const entry_transfer> transfers,
                                                     const std::stop_token& stop);
  // Copies the entry to the dead-letter stream and acknowledges it, if its holder is unchanged.
  // Throws redis_away rather than wait.
  void bury(const dead_letter& letter);

  // An entry that has been trimmed cannot be claimed, so its consumer shows life in this way.
  void show_life(const std::stop_token& stop);
  // Those that have shown life within reclaim_after. Empty if the server does not tell.
  [[nodiscard]] std::vector<std::string> living_consumers(const std::stop_token& stop);
  // Removes the names that hold nothing and have long been silent. It may do nothing.
  void forget_silent_consumers(const std::stop_token& stop);

 private:
  // Returns nothing if the server refuses scripts.
  template <class Send>
  std::optional<redis_reply> run_script(std::string_view script, const redis_command& arguments,
                                        const Send& send, bool writes_letter = false);
  void transfer_plainly(std::span<const entry_transfer> transfers,
                        std::vector<entry_standing>& into, const std::stop_token& stop);
  [[nodiscard]] const redis::consumer_options& options() const { return member_->options; }

  redis_member* member_;
  redis_connection server_;
  bool has_scripts_ = true;
};

}  // namespace flyball::detail

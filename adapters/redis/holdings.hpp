// The entries that a consumer has been given. A thread of its own tells the server what became of
// them, and keeps renewing the claim on the rest so that slow work is not taken for a death.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <mutex>
#include <span>
#include <string>
#include <thread>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include "connection.hpp"

namespace flyball::detail {

// Entries that a consumer gives back are parked under this name, which tells them from those of a
// consumer that died.
inline constexpr std::string_view parking_name = "flyball-returned";
inline constexpr const char* trimmed_cause = "it was deleted from the stream while pending";

// One consumer's place in its group.
struct redis_member {
  redis::consumer_options options;
  std::string name;
  std::atomic<std::uint64_t> dead_letters{0};

  [[nodiscard]] redis_connection connect() const;
  // Copies the entry to the dead-letter stream and only then acknowledges it.
  void bury(redis_connection& link, const std::string& id, std::uint64_t deliveries,
            const std::string& cause, const std::stop_token& stop);
};

[[nodiscard]] redis::entry to_entry(redis_reply&& reply, std::uint64_t deliveries);

class holdings {
 public:
  explicit holdings(redis_member& member);

  // Gives the entry the next position. Returns false if it is held already.
  [[nodiscard]] bool take(const redis::entry& one, bool suspect);
  [[nodiscard]] bool holds(const std::string& id) const;
  // Whether it holds an entry that gets no other chance if this process dies too.
  [[nodiscard]] bool holds_suspect() const;
  void settle(std::span<const receipt> ended);
  // Waits until the server knows of all receipts. Positions then start over.
  void flush();
  // Throws whatever has ended the thread.
  void check() const;

 private:
  struct claim {
    std::string id;
    std::uint64_t deliveries = 0;
    bool suspect = false;
    receipt end{};
  };

  void serve(const std::stop_token& stop);
  void report(const std::vector<claim>& ended, const std::stop_token& stop);
  void renew(std::vector<std::string> ids, const std::stop_token& stop);
  [[nodiscard]] redis_command park(const claim& one) const;

  redis_member* member_;
  redis_connection link_;

  mutable std::mutex mutex_;
  std::condition_variable_any changed_;
  std::uint64_t next_position_ = 0;
  std::unordered_map<std::uint64_t, claim> in_run_;
  std::vector<claim> ended_;
  std::size_t unreported_ = 0;
  std::unordered_set<std::string> ids_;  // of all the above
  bool has_suspect_ = false;
  std::exception_ptr error_;
  std::jthread thread_;
};

}  // namespace flyball::detail

// A connection to Redis that comes back by itself. For one thread at a time.
#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <stop_token>
#include <string>
#include <string_view>
#include <vector>

#include <flyball/redis.hpp>

#include "scheduler/spin.hpp"
#include "support/warnings.hpp"
#include "url.hpp"

struct redisContext;

namespace flyball::detail {

using redis_command = std::vector<std::string>;

[[nodiscard]] std::string whole_milliseconds(seconds time);
[[nodiscard]] redis_command xadd(const std::string& stream, const redis::field_list& fields);

// Nil reads as empty.
struct redis_reply {
  std::string text;
  std::int64_t number = 0;
  std::vector<redis_reply> items;
  bool is_error = false;
};

// Worth another try: the server is out of reach, or in a state that passes.
class redis_away : public redis::error {
 public:
  using redis::error::error;
};

// The user lacks the right to a command, or the server has none of that name.
class redis_forbidden : public redis::error {
 public:
  using redis::error::error;
};

// Thrown when a stop is requested while the server is away.
class redis_interrupted : public redis::error {
 public:
  redis_interrupted() : redis::error("flyball: stopped while Redis was out of reach") {}
};

// Since when the server has been away. Connections that share it give up together.
using outage_clock = std::atomic<clock::time_point>;
inline constexpr clock::time_point no_outage = clock::time_point::max();

struct connection_terms {
  seconds reconnect_for{0};
  seconds longest_backoff = std::chrono::seconds(2);
  warning_sink warn{};
  // Sent when a group turns out to be missing.
  redis_command create_group{};
  outage_clock* outage = nullptr;
};

class redis_connection {
 public:
  // Connects now, or throws. It waits only for a server that answers.
  redis_connection(std::string_view url, connection_terms terms);

  // In one round trip. While the server is away, those that it has not answered are sent again. Any
  // other error reply is thrown as redis::error.
  std::vector<redis_reply> send_all(std::span<const redis_command> commands,
                                    const std::stop_token& stop = {});
  redis_reply send(const redis_command& command, const std::stop_token& stop = {});
  // Throws redis_away rather than wait.
  redis_reply send_once(const redis_command& command);

  [[nodiscard]] bool is_connected() const { return context_ != nullptr; }
  [[nodiscard]] std::optional<clock::time_point> reconnected_at() const { return reconnected_at_; }

 private:
  struct closer {
    void operator()(redisContext* context) const;
  };
  using answers = std::vector<std::optional<redis_reply>>;

  void open();
  void log_in();
  void attempt(std::span<const redis_command> commands, answers& got);
  // Gets the answers that are missing. Returns the first refusal, which is not kept.
  std::optional<std::string> exchange(std::span<const redis_command> commands, answers& got);
  void demand(const redis_command& command);
  [[noreturn]] void throw_refusal(const std::string& refusal) const;
  [[nodiscard]] std::string about(std::string_view problem) const;

  redis_address address_;
  connection_terms terms_;
  std::unique_ptr<redisContext, closer> context_;
  bool logged_in_ = false;
  std::optional<clock::time_point> reconnected_at_;
};

}  // namespace flyball::detail

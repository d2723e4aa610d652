// A connection to Redis that comes back by itself. For one thread at a time.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <stop_token>
#include <string>
#include <string_view>
#include <vector>

#include <flyball/redis.hpp>

#include "scheduler/spin.hpp"
#include "url.hpp"

struct redisContext;

namespace flyball::detail {

using redis_command = std::vector<std::string>;
using warning_sink = std::function<void(std::string_view)>;

// The given one, or standard error.
[[nodiscard]] warning_sink or_standard_error(warning_sink given);
[[nodiscard]] std::string whole_milliseconds(seconds time);
[[nodiscard]] redis_command xadd(const std::string& stream, const redis::field_list& fields);

// Nil reads as empty.
struct redis_reply {
  std::string text;
  std::int64_t number = 0;
  std::vector<redis_reply> items;
  bool is_error = false;
};

// Thrown when a stop is requested while the server is away.
class redis_interrupted : public redis::error {
 public:
  redis_interrupted() : redis::error("flyball: stopped while Redis was out of reach") {}
};

class redis_connection {
 public:
  // Connects now, or throws. `setup` is sent on each new connection, and may answer BUSYGROUP.
  redis_connection(std::string_view url, seconds reconnect_for, warning_sink warn,
                   std::vector<redis_command> setup = {});

  // In one round trip. If the server or the group goes away, all are sent again once it is back.
  // Any other error reply is thrown as redis::error.
  std::vector<redis_reply> send_all(std::span<const redis_command> commands,
                                    const std::stop_token& stop = {});
  redis_reply send(const redis_command& command, const std::stop_token& stop = {});

  [[nodiscard]] std::optional<clock::time_point> reconnected_at() const { return reconnected_at_; }

 private:
  struct closer {
    void operator()(redisContext* context) const;
  };

  void connect();
  std::vector<redis_reply> exchange(std::span<const redis_command> commands);
  [[nodiscard]] std::string about(std::string_view problem) const;

  redis_address address_;
  seconds reconnect_for_;
  warning_sink warn_;
  std::vector<redis_command> setup_;
  std::unique_ptr<redisContext, closer> context_;
  std::optional<clock::time_point> reconnected_at_;
};

}  // namespace flyball::detail

// Where a Redis server is, and how to log in.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace flyball::detail {

struct redis_address {
  std::string host;
  int port = 6379;
  std::string user{};
  std::optional<std::string> password{};
  unsigned database = 0;
  std::string socket{};  // a path, in place of the host and the port
};

// Without a password in the URL, it takes that in FLYBALL_REDIS_PASSWORD.
// Throws std::invalid_argument, without repeating the URL, which may hold a password.
[[nodiscard]] redis_address parse_redis_url(std::string_view url);

}  // namespace flyball::detail

// Pings that are TCP connections, many at once and without blocking.
#pragma once

#include <sys/socket.h>

#include <cstddef>
#include <string>
#include <system_error>
#include <vector>

#include "resilience/liveness/failure_detector.hpp"
#include "support/files.hpp"

namespace flyball::detail {

struct tcp_address {
  sockaddr_storage bytes{};
  socklen_t size = 0;
};

// All addresses of "host:port" or "[host]:port". May block. Throws std::invalid_argument.
[[nodiscard]] std::vector<tcp_address> resolve_tcp(const std::string& name);

// Not thread-safe.
class tcp_pinger {
 public:
  tcp_pinger();

  [[nodiscard]] bool idle() const { return attempts_.empty(); }
  [[nodiscard]] bool has_room() const { return attempts_.size() < most_attempts_; }

  // Tries all the addresses at once. Returns an error if this machine lacks the means.
  [[nodiscard]] std::error_code start(const ping& sent, const std::vector<tcp_address>& addresses,
                                      moment give_up);
  // The pings that have connected since the last call.
  [[nodiscard]] std::vector<ping> collect(moment now);

 private:
  struct attempt {
    descriptor socket;
    ping sent;
    moment give_up;
  };

  std::size_t most_attempts_;
  std::vector<attempt> attempts_;
};

}  // namespace flyball::detail

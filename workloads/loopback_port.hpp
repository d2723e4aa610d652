// A TCP port on loopback, for the servers of workloads, benchmarks and tests.
#pragma once

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <string>

#include "support/files.hpp"

namespace flyball::workloads {

// It stays reserved while nothing listens, so a server can go down and come back without another
// program being given its port. Errors are thrown as std::system_error.
class loopback_port {
 public:
  loopback_port() : reserved_(bound()) {
    socklen_t size = sizeof address_;
    getsockname(reserved_.get(), reinterpret_cast<sockaddr*>(&address_), &size);
  }

  [[nodiscard]] std::string number() const { return std::to_string(ntohs(address_.sin_port)); }
  [[nodiscard]] std::string name() const { return "127.0.0.1:" + number(); }

  [[nodiscard]] detail::descriptor listen() const {
    detail::descriptor listener = bound();
    if (::listen(listener.get(), SOMAXCONN) != 0) detail::throw_file_error("listen on", name());
    return listener;
  }

  [[nodiscard]] detail::descriptor connect() const {
    detail::descriptor link = socket_with(IPPROTO_TCP, TCP_NODELAY);
    if (::connect(link.get(), address(), sizeof address_) != 0)
      detail::throw_file_error("connect to", name());
    return link;
  }

 private:
  [[nodiscard]] const sockaddr* address() const {
    return reinterpret_cast<const sockaddr*>(&address_);
  }

  [[nodiscard]] detail::descriptor socket_with(int level, int option) const {
    detail::descriptor made(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
    const int on = 1;
    if (!made || setsockopt(made.get(), level, option, &on, sizeof on) != 0)
      detail::throw_file_error("make a socket for", name());
    return made;
  }

  [[nodiscard]] detail::descriptor bound() const {
    detail::descriptor made = socket_with(SOL_SOCKET, SO_REUSEADDR);
    if (bind(made.get(), address(), sizeof address_) != 0) detail::throw_file_error("bind", name());
    return made;
  }

  sockaddr_in address_{
      .sin_family = AF_INET, .sin_port = 0, .sin_addr = {htonl(INADDR_LOOPBACK)}, .sin_zero = {}};
  detail::descriptor reserved_;
};

}  // namespace flyball::workloads

#include "resilience/liveness/tcp_pinger.hpp"

#include <netdb.h>
#include <poll.h>
#include <sys/resource.h>

#include <algorithm>
#include <cerrno>
#include <cstdint>
#include <cstring>
#include <memory>
#include <stdexcept>
#include <utility>

#include "support/text.hpp"

namespace flyball::detail {
namespace {

// A quarter of the process's descriptors, and no more than one poll() gets through quickly.
std::size_t sockets_to_spare() {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  return std::clamp<std::size_t>(files.rlim_cur / 4, 1, 4096);
}

// A socket whose own port happens to be the dead node's connects to itself, which is no answer.
bool reached_a_peer(int socket) {
  tcp_address own{.size = sizeof(sockaddr_storage)};
  tcp_address peer = own;
  if (getpeername(socket, reinterpret_cast<sockaddr*>(&peer.bytes), &peer.size) != 0) {
    // A server that accepts and hangs up at once is alive.
    int error = 0;
    socklen_t size = sizeof(error);
    getsockopt(socket, SOL_SOCKET, SO_ERROR, &error, &size);
    return error == ECONNRESET || error == EPIPE;
  }
  getsockname(socket, reinterpret_cast<sockaddr*>(&own.bytes), &own.size);
  return std::memcmp(&own.bytes, &peer.bytes, own.size) != 0;
}

}  // namespace

std::vector<tcp_address> resolve_tcp(const std::string& name) {
  const std::size_t colon = name.rfind(':');
  std::string host = name.substr(0, colon);
  const std::string port = colon == std::string::npos ? "" : name.substr(colon + 1);
  const bool bracketed = host.starts_with('[') && host.ends_with(']');
  if (bracketed) host = host.substr(1, host.size() - 2);
  if (host.empty() || (!bracketed && host.find(':') != std::string::npos) ||
      parse_number<std::uint16_t>(port).value_or(0) == 0) {
    throw std::invalid_argument("flyball: a node to connect to is named host:port, not '" + name +
                                "'");
  }
  addrinfo wanted{};
  wanted.ai_socktype = SOCK_STREAM;
  wanted.ai_flags = AI_NUMERICSERV;
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), port.c_str(), &wanted, &found); error != 0) {
    throw std::invalid_argument("flyball: cannot look up '" + host + "': " + gai_strerror(error));
  }
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> list(found, freeaddrinfo);
  std::vector<tcp_address> addresses;
  for (const addrinfo* one = list.get(); one != nullptr; one = one->ai_next) {
    addresses.push_back({.size = one->ai_addrlen});
    std::memcpy(&addresses.back().bytes, one->ai_addr, one->ai_addrlen);
  }
  return addresses;
}

tcp_pinger::tcp_pinger() : most_attempts_(sockets_to_spare()) {}

std::error_code tcp_pinger::start(const ping& sent, const std::vector<tcp_address>& addresses,
                                  moment give_up) {
  int unusable = 0;
  bool tried = false;
  for (const tcp_address& address : addresses) {
    descriptor link(socket(address.bytes.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    const auto* target = reinterpret_cast<const sockaddr*>(&address.bytes);
    const int error = link && connect(link.get(), target, address.size) == 0 ? 0 : errno;
    if (error == EAFNOSUPPORT || error == EADDRNOTAVAIL) {  // as with IPv6 switched off
      unusable = error;
      continue;
    }
    if (!link || error == EAGAIN || error == ENOBUFS || error == ENOMEM) {
      return {error, std::generic_category()};
    }
    tried = true;
    if (error == 0 || error == EINPROGRESS) attempts_.push_back({std::move(link), sent, give_up});
  }
  return {tried ? 0 : unusable, std::generic_category()};
}

std::vector<ping> tcp_pinger::collect(moment now) {
  std::vector<pollfd> watched;
  watched.reserve(attempts_.size());
  for (const attempt& one : attempts_) watched.push_back({one.socket.get(), POLLOUT, 0});
  if (watched.empty() || poll(watched.data(), watched.size(), 0) < 0) return {};
  std::vector<ping> connected;
  std::vector<attempt> pending;
  for (std::size_t i = 0; i < watched.size(); ++i) {
    if (watched[i].revents == 0) {
      if (now < attempts_[i].give_up) pending.push_back(std::move(attempts_[i]));
    } else if (reached_a_peer(watched[i].fd)) {
      connected.push_back(std::move(attempts_[i].sent));
    }
  }
  attempts_ = std::move(pending);
  return connected;
}

}  // namespace flyball::detail

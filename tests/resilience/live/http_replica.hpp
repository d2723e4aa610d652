// A small HTTP server on loopback that sometimes stalls and can be killed, and a client for it.
#pragma once

#include <poll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <mutex>
#include <random>
#include <stdexcept>
#include <stop_token>
#include <string>
#include <thread>
#include <vector>

#include "loopback_port.hpp"
#include "support/files.hpp"

namespace flyball::test {

struct replica_habits {
  std::chrono::milliseconds usual{2};  // the median of a lognormal time
  double stall_share = 0;
  std::chrono::milliseconds stall{200};
  unsigned seed = 1;
};

class http_replica {
 public:
  explicit http_replica(replica_habits habits) : habits_(habits), random_(habits.seed) {
    constexpr int handlers = 24;
    for (int i = 0; i < handlers; ++i) handlers_.emplace_back([this] { serve(); });
  }
  http_replica(const http_replica&) = delete;
  http_replica& operator=(const http_replica&) = delete;
  ~http_replica() { kill(); }

  // Connections under way are dropped, and new ones refused.
  void kill() {
    ::eventfd_write(killed_.get(), 1);
    ::shutdown(listener_.get(), SHUT_RDWR);
  }

  // Requests and probes.
  [[nodiscard]] int served() const { return served_; }

  // The body, which is "prompt" or "stalled". Throws if there is none, as when asked to stop.
  [[nodiscard]] std::string get(const std::stop_token& stop) const {
    const detail::descriptor link = port_.connect();
    const std::stop_callback hang_up(stop, [&link] { ::shutdown(link.get(), SHUT_RDWR); });
    send(link, "GET / HTTP/1.0\r\n\r\n");
    const std::string reply = receive(link, ".");
    if (!reply.ends_with('.')) throw std::runtime_error("no answer");
    const std::size_t body = reply.find("\r\n\r\n") + 4;
    return reply.substr(body, reply.size() - body - 1);
  }

 private:
  static void send(const detail::descriptor& link, const std::string& text) {
    ::send(link.get(), text.data(), text.size(), MSG_NOSIGNAL);
  }
  static std::string receive(const detail::descriptor& link, std::string_view ending) {
    std::string text;
    std::array<char, 256> block{};
    while (!text.ends_with(ending)) {
      const ssize_t got = ::recv(link.get(), block.data(), block.size(), 0);
      if (got <= 0) break;
      text.append(block.data(), static_cast<std::size_t>(got));
    }
    return text;
  }

  void serve() {
    while (
        const detail::descriptor link{::accept4(listener_.get(), nullptr, nullptr, SOCK_CLOEXEC)}) {
      receive(link, "\r\n\r\n");
      ++served_;
      std::unique_lock guard(mutex_);
      const bool stalls = std::bernoulli_distribution(habits_.stall_share)(random_);
      const double spread = std::lognormal_distribution(0.0, 0.25)(random_);
      guard.unlock();
      const auto time = std::chrono::ceil<std::chrono::nanoseconds>(
          (stalls ? habits_.stall : habits_.usual) * spread);
      const timespec wait{.tv_sec = time.count() / std::nano::den,
                          .tv_nsec = time.count() % std::nano::den};
      std::array watched{pollfd{link.get(), POLLRDHUP, 0}, pollfd{killed_.get(), POLLIN, 0}};
      if (::ppoll(watched.data(), watched.size(), &wait, nullptr) != 0) continue;
      send(link, std::string("HTTP/1.0 200 OK\r\n\r\n") + (stalls ? "stalled." : "prompt."));
    }
  }

  replica_habits habits_;
  std::mutex mutex_;
  std::mt19937 random_;
  std::atomic<int> served_{0};
  workloads::loopback_port port_;
  detail::descriptor listener_ = port_.listen();
  detail::descriptor killed_{::eventfd(0, EFD_CLOEXEC)};
  std::vector<std::jthread> handlers_;
};

}  // namespace flyball::test

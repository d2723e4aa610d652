// The limiter with asynchronous I/O: one thread, and as many requests in flight as the service can
// use. Timers stand in for a service with 8 servers of 2 ms behind a 6 ms round trip.
#include <algorithm>
#include <chrono>
#include <iostream>
#include <memory>
#include <utility>
#include <vector>

#include <boost/asio/bind_executor.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/steady_timer.hpp>

#include <flyball/asio.hpp>

using namespace std::chrono_literals;
using steady = std::chrono::steady_clock;

namespace {

class client {
 public:
  client(boost::asio::io_context& io, int requests)
      : io_(&io),
        unsent_(requests),
        limiter_({}, {.timer = flyball::asio::timer(io.get_executor())}) {}

  void start() { ask_for_permit(); }
  [[nodiscard]] std::size_t limit() const { return limiter_.limit(); }

 private:
  // One request always waits in line, so the limiter sees a backlog.
  void ask_for_permit() {
    const auto granted = [this](boost::system::error_code error, flyball::limiter::permit permit) {
      if (error) return;
      send(std::move(permit));
      if (--unsent_ > 0) ask_for_permit();
    };
    flyball::asio::async_acquire(limiter_, boost::asio::bind_executor(*io_, granted));
  }

  void send(flyball::limiter::permit permit) {
    steady::time_point& server = *std::ranges::min_element(servers_);
    server = std::max(server, steady::now()) + 2ms;
    auto reply = std::make_shared<boost::asio::steady_timer>(*io_, server + 6ms);
    reply->async_wait([reply, held = std::move(permit)](boost::system::error_code error) mutable {
      held.release(error ? flyball::outcome::failure : flyball::outcome::success);
    });
  }

  boost::asio::io_context* io_;
  int unsent_;
  flyball::limiter limiter_;
  std::vector<steady::time_point> servers_{8};
};

}  // namespace

int main() {
  boost::asio::io_context io;
  client requests(io, 10000);
  requests.start();
  io.run();
  std::cout << "the knee is at 32 requests in flight; the limiter chose " << requests.limit()
            << '\n';
}

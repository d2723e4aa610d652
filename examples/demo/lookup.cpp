#include "lookup.hpp"

#include <algorithm>
#include <array>
#include <mutex>
#include <numeric>
#include <stdexcept>
#include <string_view>
#include <thread>
#include <utility>

#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/http.hpp>

namespace demo {
namespace {

namespace http = boost::beast::http;
using boost::asio::ip::tcp;
using boost::system::error_code;
using steady = std::chrono::steady_clock;

constexpr unsigned http_1_1 = 11;

tcp::endpoint loopback(int port) {
  return {boost::asio::ip::address_v4::loopback(), static_cast<unsigned short>(port)};
}

std::string region_of(std::string_view key) {
  constexpr auto regions = std::to_array<std::string_view>({"north", "east", "south", "west"});
  const auto add = [](std::size_t sum, char letter) {
    return sum + static_cast<unsigned char>(letter);
  };
  return std::string(
      regions.at(std::accumulate(key.begin(), key.end(), std::size_t{0}, add) % regions.size()));
}

struct connection {
  tcp::socket socket;
  boost::asio::steady_timer timer{socket.get_executor()};
  boost::beast::flat_buffer buffer{};
  http::request<http::string_body> request{};
};

}  // namespace

class lookup_service::impl {
 public:
  impl() : acceptor_(io_, loopback(0)), port_(acceptor_.local_endpoint().port()) {
    accept();
    thread_ = std::jthread([this](const std::stop_token& stop) {
      const std::stop_callback stopper(stop, [this] { io_.stop(); });
      io_.run();
    });
  }

  [[nodiscard]] int port() const { return port_; }

  [[nodiscard]] flyball::seconds take_response_time() {
    const std::lock_guard guard(mutex_);
    return std::exchange(total_, {}) / std::max(1.0, std::exchange(answered_, 0));
  }

 private:
  void accept() {
    acceptor_.async_accept([this](error_code error, tcp::socket socket) {
      if (!error) read(std::make_shared<connection>(connection{std::move(socket)}));
      accept();
    });
  }

  void read(const std::shared_ptr<connection>& peer) {
    peer->request = {};
    http::async_read(
        peer->socket, peer->buffer, peer->request, [this, peer](error_code error, std::size_t) {
          if (error) return;
          const steady::time_point arrived = steady::now();
          steady::time_point& worker = *std::ranges::min_element(free_at_);
          worker = std::max(worker, arrived) + work;
          peer->timer.expires_at(worker + delay);
          peer->timer.async_wait([this, peer, arrived](error_code) { answer(peer, arrived); });
        });
  }

  void answer(const std::shared_ptr<connection>& peer, steady::time_point arrived) {
    http::response<http::string_body> response(http::status::ok, http_1_1,
                                               region_of(peer->request.body()));
    response.prepare_payload();
    {
      const std::lock_guard guard(mutex_);
      total_ += steady::now() - arrived;
      ++answered_;
    }
    error_code error;
    http::write(peer->socket, response, error);
    if (!error) read(peer);
  }

  boost::asio::io_context io_{1};
  tcp::acceptor acceptor_;
  int port_;
  std::array<steady::time_point, workers> free_at_{};
  std::mutex mutex_;
  flyball::seconds total_{0};
  double answered_ = 0;
  std::jthread thread_;
};

lookup_service::lookup_service() : impl_(std::make_unique<impl>()) {}
lookup_service::~lookup_service() = default;
int lookup_service::port() const { return impl_->port(); }
flyball::seconds lookup_service::take_response_time() { return impl_->take_response_time(); }

std::string look_up_region(int port, const std::string& key) {
  static boost::asio::io_context io;
  static thread_local tcp::socket socket(io);
  if (!socket.is_open()) {
    socket.connect(loopback(port));
    socket.set_option(tcp::no_delay(true));
  }
  http::request<http::string_body> request(http::verb::post, "/region", http_1_1, key);
  request.set(http::field::host, "localhost");
  request.prepare_payload();
  http::write(socket, request);
  boost::beast::flat_buffer buffer;
  http::response<http::string_body> response;
  http::read(socket, buffer, response);
  if (response.result() != http::status::ok) throw std::runtime_error("the lookup failed");
  return response.body();
}

}  // namespace demo

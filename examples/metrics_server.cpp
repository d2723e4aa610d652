// Serves a working pool's metrics to Prometheus, on loopback, until standard input ends.
//
//   example_metrics_server [POOL-NAME]
#include <httplib.h>

#include <chrono>
#include <iostream>
#include <limits>
#include <span>
#include <thread>

#include <flyball/pool.hpp>

int main(int argc, char** argv) {
  using namespace std::chrono_literals;
  const std::span words(argv, static_cast<std::size_t>(argc));
  flyball::pool pool({.name = words.size() > 1 ? words[1] : "example"});
  pool.post_every(10ms, [] { std::this_thread::sleep_for(1ms); });

  httplib::Server server;
  server.Get("/metrics", [&](const httplib::Request& /*request*/, httplib::Response& response) {
    response.set_content(pool.metrics(), "text/plain; version=0.0.4; charset=utf-8");
  });
  const int port = server.bind_to_any_port("127.0.0.1");
  if (port < 0) {
    std::cerr << "cannot listen on loopback\n";
    return 1;
  }
  const std::jthread serving([&] { server.listen_after_bind(); });
  while (!server.is_running()) std::this_thread::sleep_for(1ms);
  std::cout << "http://127.0.0.1:" << port << "/metrics\n" << std::flush;

  std::cin.ignore(std::numeric_limits<std::streamsize>::max());
  server.stop();
}

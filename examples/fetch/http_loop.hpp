// An event loop for one thread: libcurl's multi interface on epoll, and timers.
#pragma once

#include <chrono>
#include <cstddef>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <unordered_map>

#include <curl/curl.h>

#include <flyball/time.hpp>

namespace fetch {

using steady = std::chrono::steady_clock;

struct response {
  long status = 0;  // 0 if there was no answer
  flyball::seconds retry_after{0};
  flyball::seconds took{0};
};

class http_loop {
 public:
  http_loop();
  http_loop(const http_loop&) = delete;
  http_loop& operator=(const http_loop&) = delete;
  ~http_loop();

  // Both call back from run().
  void get(const std::string& url, std::function<void(const response&)> done);
  void after(flyball::seconds delay, std::function<void()> wake);

  // Returns when no transfer and no timer is left.
  void run();

 private:
  struct transfer {
    std::unique_ptr<CURL, decltype(&curl_easy_cleanup)> handle;
    std::function<void(const response&)> done;
    steady::time_point began;
  };

  static int watch_socket(CURL* handle, curl_socket_t socket, int what, void* loop, void* mark);
  static int set_curl_timer(CURLM* multi, long milliseconds, void* loop);
  [[nodiscard]] int milliseconds_to_sleep() const;
  void act(curl_socket_t socket, int events);

  int epoll_;
  CURLM* multi_;
  std::unordered_map<CURL*, transfer> transfers_;
  std::optional<steady::time_point> curl_due_;
  std::multimap<steady::time_point, std::function<void()>> timers_;
};

}  // namespace fetch

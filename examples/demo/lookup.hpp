// A lookup service over HTTP on loopback, with a few workers behind a delay, and its client.
#pragma once

#include <memory>
#include <string>

#include <flyball/time.hpp>

namespace demo {

class lookup_service {
 public:
  static constexpr int workers = 8;
  static constexpr std::chrono::milliseconds work{3};   // for which a request holds a worker
  static constexpr std::chrono::milliseconds delay{9};  // for which it holds nothing

  lookup_service();
  lookup_service(const lookup_service&) = delete;
  lookup_service(lookup_service&&) = delete;
  lookup_service& operator=(const lookup_service&) = delete;
  lookup_service& operator=(lookup_service&&) = delete;
  ~lookup_service();

  [[nodiscard]] int port() const;
  // The mean since the last call.
  [[nodiscard]] flyball::seconds take_response_time();

 private:
  class impl;
  std::unique_ptr<impl> impl_;
};

// Blocks. Each thread keeps a connection of its own.
[[nodiscard]] std::string look_up_region(int port, const std::string& key);

}  // namespace demo

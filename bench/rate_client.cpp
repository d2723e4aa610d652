// Sends HTTP requests under a stated rate. rates.py starts the server and calls this.
//
//   bench_rate_client pool|destinations|limiter ORIGIN RATE PATHS LENGTH
//
// The requests go to /0, /1 and so on in turn, for LENGTH seconds. With `destinations` each path is
// one, and has RATE a second to itself. Prints when each request started, and its status.
#include <httplib.h>

#include <chrono>
#include <cstddef>
#include <exception>
#include <mutex>
#include <span>
#include <stdexcept>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include <fmt/core.h>

#include <flyball/flyball.hpp>

namespace flyball::bench {
namespace {

using steady = std::chrono::steady_clock;

class rated_run {
 public:
  rated_run(std::string origin, double rate, std::size_t paths, seconds length)
      : origin_(std::move(origin)), rate_{.starts = rate}, paths_(paths), length_(length) {}

  void on_pool(bool by_path) {
    per_worker<httplib::Client> link([this] { return connect(); });
    pool workers(by_path ? options{.each_destination = {.rate = rate_}} : options{.rate = rate_});
    const auto more_than_enough = static_cast<std::size_t>(1.1 * rate_.starts * length_.count());
    for (std::size_t number = 0; number < more_than_enough * paths_; ++number) {
      const std::size_t path = number % paths_;
      const auto task = [this, &link, path] {
        if (!send(*link, path)) this_task::fail();
      };
      if (by_path) {
        workers.post({std::to_string(path)}, task);
      } else {
        workers.post(task);
      }
    }
    std::this_thread::sleep_until(began_ + length_);
    workers.shutdown(shutdown_mode::cancel);
  }

  void on_limiter() {
    constexpr std::size_t callers = 100;
    limiter gate({}, {.rate = rate_});
    std::vector<std::jthread> threads(callers);
    for (std::jthread& one : threads) {
      one = std::jthread([this, &gate] {
        httplib::Client link = connect();
        while (steady::now() < began_ + length_) {
          if (auto permit = gate.try_acquire_for(began_ + length_ - steady::now()))
            permit->release(send(link, 0) ? outcome::success : outcome::failure);
        }
      });
    }
  }

  void report() const {
    for (const auto& [started, status] : requests_) fmt::print("{} {}\n", started.count(), status);
  }

 private:
  [[nodiscard]] httplib::Client connect() const {
    httplib::Client link(origin_);
    link.set_keep_alive(true);
    return link;
  }

  bool send(httplib::Client& link, std::size_t path) {
    const seconds started = steady::now() - began_;
    const httplib::Result reply = link.Get(fmt::format("/{}", path));
    const std::scoped_lock guard(mutex_);
    return requests_.emplace_back(started, reply ? reply->status : 0).second == 200;
  }

  std::string origin_;
  rate_limit rate_;
  std::size_t paths_;
  seconds length_;
  steady::time_point began_ = steady::now();
  std::mutex mutex_;
  std::vector<std::pair<seconds, int>> requests_;
};

}  // namespace
}  // namespace flyball::bench

int main(int argc, char** argv) {
  try {
    const std::span raw(argv, static_cast<std::size_t>(argc));
    const std::vector<std::string> words(raw.begin(), raw.end());
    if (words.size() != 6 ||
        (words[1] != "pool" && words[1] != "destinations" && words[1] != "limiter"))
      throw std::invalid_argument("expected pool|destinations|limiter ORIGIN RATE PATHS LENGTH");
    flyball::bench::rated_run run(words[2], std::stod(words[3]), std::stoul(words[4]),
                                  flyball::seconds(std::stod(words[5])));
    if (words[1] == "limiter") {
      run.on_limiter();
    } else {
      run.on_pool(words[1] == "destinations");
    }
    run.report();
  } catch (const std::exception& error) {
    fmt::print(stderr, "bench_rate_client: {}\n", error.what());
    return 2;
  }
}

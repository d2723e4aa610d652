// Starts 20 loopback hosts, and sends them a list of requests. destinations.py calls this.
//
//   bench_hosts by-capacity|even|one-backend fixed|destinations|one-limit WORK LONGEST
//
// At best the healthy hosts' requests take WORK seconds; the run is cut off after LONGEST. Prints
// the seconds that they took, the share of them that succeeded, and the highest of the hosts' mean
// latencies over their mean service times, with that host's slots.
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cmath>
#include <condition_variable>
#include <cstddef>
#include <deque>
#include <exception>
#include <memory>
#include <mutex>
#include <optional>
#include <random>
#include <span>
#include <stdexcept>
#include <stop_token>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include <fmt/core.h>
#include <boost/asio/io_context.hpp>
#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/steady_timer.hpp>

#include <flyball/flyball.hpp>
#include <flyball/stream.hpp>

namespace flyball::bench {
namespace {

namespace asio = boost::asio;
using asio::ip::tcp;
using boost::system::error_code;
using namespace std::chrono_literals;
using steady = std::chrono::steady_clock;

constexpr auto healthy_slots =
    std::to_array<std::size_t>({1, 1, 2, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40});
constexpr std::size_t healthy = healthy_slots.size();
constexpr std::size_t hanging = healthy;
constexpr std::size_t refusing = healthy + 1;
constexpr std::size_t all_hosts = healthy + 2;
constexpr std::size_t backend_slots = 40;
constexpr timeval client_timeout{.tv_sec = 5, .tv_usec = 0};

// From 30 to 81 ms, unrelated to the slots.
seconds service_time(std::size_t host) { return 30ms + 3ms * static_cast<int>(host * 7 % healthy); }

// A request is one byte, and so is its answer. All hosts run on one thread.
class host_farm {
 public:
  explicit host_farm(bool one_backend) : one_backend_(one_backend) {
    for (std::size_t host = 0; host < all_hosts; ++host) {
      tcp::acceptor& door = doors_.emplace_back(io_, tcp::v4());
      door.bind({asio::ip::address_v4::loopback(), 0});
      addresses_.push_back(door.local_endpoint());
      if (host == refusing) continue;
      door.listen();
      accept(host);
    }
    for (const std::size_t slots : healthy_slots)
      stations_.push_back({.free = one_backend ? backend_slots : slots});
    thread_ = std::jthread([this](const std::stop_token& stop) {
      const std::stop_callback leave(stop, [this] { io_.stop(); });
      io_.run();
    });
  }

  [[nodiscard]] const tcp::endpoint& address(std::size_t host) const { return addresses_[host]; }

 private:
  struct visitor {
    tcp::socket link;
    asio::steady_timer service;
    std::size_t host = 0;
    char byte = 0;
  };
  using visitor_ptr = std::shared_ptr<visitor>;
  struct station {
    std::size_t free = 0;
    std::deque<visitor_ptr> line{};
  };

  void accept(std::size_t host) {
    doors_[host].async_accept([this, host](error_code error, tcp::socket link) {
      if (!error) {
        listen_to(std::make_shared<visitor>(
            visitor{.link = std::move(link), .service = asio::steady_timer(io_), .host = host}));
      }
      accept(host);
    });
  }

  void listen_to(const visitor_ptr& one) {
    one->link.async_read_some(asio::buffer(&one->byte, 1), [this, one](error_code error, auto) {
      if (error) return;
      if (one->host == hanging) {
        listen_to(one);
        return;
      }
      station& place = stations_[one_backend_ ? 0 : one->host];
      place.line.push_back(one);
      serve(place);
    });
  }

  void serve(station& place) {
    if (place.free == 0 || place.line.empty()) return;
    --place.free;
    const visitor_ptr one = std::move(place.line.front());
    place.line.pop_front();
    one->service.expires_after(
        std::chrono::duration_cast<steady::duration>(service_time(one->host) * jitter_(random_)));
    one->service.async_wait([this, one, &place](error_code error) {
      one->link.send(asio::buffer(&one->byte, 1), 0, error);
      listen_to(one);
      ++place.free;
      serve(place);
    });
  }

  static constexpr double spread = 0.25;

  bool one_backend_;
  asio::io_context io_{1};
  std::deque<tcp::acceptor> doors_;
  std::vector<tcp::endpoint> addresses_;
  std::vector<station> stations_;
  std::mt19937 random_{std::random_device()()};
  std::lognormal_distribution<double> jitter_{-spread * spread / 2, spread};  // with a mean of 1
  std::jthread thread_;
};

// Keeps connections open for each host, and the books. Thread-safe.
class host_client {
 public:
  host_client(const host_farm& farm, std::size_t healthy_items)
      : farm_(&farm), items_(healthy_items) {}

  void request(std::size_t host, bool in_pool) {
    const steady::time_point began = steady::now();
    std::optional<tcp::socket> link = connect(host);
    char byte = 0;
    // Asio's own calls would ignore the timeout.
    const bool answered = link && send(link->native_handle(), &byte, 1, MSG_NOSIGNAL) == 1 &&
                          recv(link->native_handle(), &byte, 1, 0) == 1;
    const steady::time_point ended = steady::now();
    if (!answered && in_pool) this_task::fail();
    const std::scoped_lock guard(mutex_);
    if (host >= healthy || over_.stop_requested()) return;
    books& own = books_.at(host);
    if (answered) own.idle.push_back(std::move(*link));
    ++own.ended;
    own.latency += ended - began;
    succeeded_ += answered ? 1 : 0;
    took_ = ended - began_;
    if (++ended_ == items_) over_.request_stop();
  }

  [[nodiscard]] std::stop_source over() const { return over_; }

  void report() {
    const std::scoped_lock guard(mutex_);
    std::pair<double, std::size_t> worst;
    for (std::size_t host = 0; host < healthy; ++host) {
      const books& own = books_.at(host);
      if (own.ended == 0) continue;
      const seconds mean = own.latency / static_cast<double>(own.ended);
      worst = std::max(worst, {mean / service_time(host), healthy_slots.at(host)});
    }
    fmt::print("{} {} {} {}\n", took_.count(),
               static_cast<double>(succeeded_) / static_cast<double>(items_), worst.first,
               worst.second);
  }

 private:
  struct books {
    std::vector<tcp::socket> idle;
    std::size_t ended = 0;
    seconds latency{0};
  };

  std::optional<tcp::socket> connect(std::size_t host) {
    if (const std::scoped_lock guard(mutex_); host < healthy && !books_.at(host).idle.empty()) {
      tcp::socket kept = std::move(books_.at(host).idle.back());
      books_.at(host).idle.pop_back();
      return kept;
    }
    tcp::socket link(io_);
    error_code error;
    if (link.connect(farm_->address(host), error)) return std::nullopt;
    setsockopt(link.native_handle(), SOL_SOCKET, SO_RCVTIMEO, &client_timeout,
               sizeof client_timeout);
    return link;
  }

  const host_farm* farm_;
  std::size_t items_;
  asio::io_context io_;
  std::stop_source over_;
  steady::time_point began_ = steady::now();
  std::mutex mutex_;
  std::array<books, healthy> books_;
  std::size_t ended_ = 0;
  std::size_t succeeded_ = 0;
  seconds took_{0};
};

// The host of each request, with every host's spread evenly over the list. The two bad hosts get as
// many as the mean healthy one.
std::vector<std::size_t> interleaved_items(const std::string& layout, seconds work) {
  std::array<double, all_hosts> counts{};
  seconds one_each{0};
  seconds slowest{0};
  for (std::size_t host = 0; host < healthy; ++host) {
    const seconds pace = service_time(host) / static_cast<double>(healthy_slots.at(host));
    counts.at(host) = work / pace;
    one_each += service_time(host);
    slowest = std::max(slowest, pace);
  }
  for (std::size_t host = 0; host < healthy; ++host)
    counts[refusing] = counts[hanging] += counts.at(host) / healthy;
  if (layout == "even") counts.fill(work / slowest);
  if (layout == "one-backend") counts.fill(work * backend_slots / one_each);

  std::vector<std::pair<double, std::size_t>> places;
  for (std::size_t host = 0; host < all_hosts; ++host) {
    for (long item = 0; item < std::lround(counts.at(host)); ++item)
      places.emplace_back((static_cast<double>(item) + 0.5) / counts.at(host), host);
  }
  std::ranges::sort(places);
  std::vector<std::size_t> items(places.size());
  std::ranges::transform(places, items.begin(), [](const auto& place) { return place.second; });
  return items;
}

// A thread for each slot, and none for the bad hosts.
void run_fixed(host_client& client, const std::vector<std::size_t>& items, bool one_backend) {
  std::array<std::vector<std::size_t>, healthy> lists;
  for (const std::size_t host : items) {
    if (host < healthy) lists.at(one_backend ? 0 : host).push_back(host);
  }
  std::array<std::atomic<std::size_t>, healthy> taken{};
  std::vector<std::jthread> threads;
  for (std::size_t list = 0; list < (one_backend ? 1 : healthy); ++list) {
    for (std::size_t slot = one_backend ? backend_slots : healthy_slots.at(list); slot > 0;
         --slot) {
      threads.emplace_back([&client, &own = lists.at(list), &count = taken.at(list)] {
        for (std::size_t next = count++; next < own.size() && !client.over().stop_requested();
             next = count++)
          client.request(own[next], false);
      });
    }
  }
}

void run_tuned(host_client& client, const std::vector<std::size_t>& items, bool by_host) {
  pool workers;
  stage_options<std::size_t> rules{.dead_letter = [](std::size_t, const std::exception_ptr&) {}};
  if (by_host) rules.destination = [](std::size_t host) { return host; };
  from(items)
      .map(
          workers, [&](std::size_t host) { client.request(host, true); }, std::move(rules))
      .run({.cancel = client.over().get_token()});
}

void measure_hosts(const std::string& layout, const std::string& way, seconds work,
                   seconds longest) {
  const bool one_backend = layout == "one-backend";
  if ((!one_backend && layout != "even" && layout != "by-capacity") ||
      (way != "fixed" && way != "destinations" && way != "one-limit"))
    throw std::invalid_argument("no such case: " + layout + " " + way);
  const std::vector<std::size_t> items = interleaved_items(layout, work);
  host_farm farm(one_backend);  // NOLINT(misc-const-correctness): its thread changes it
  host_client client(farm, static_cast<std::size_t>(std::ranges::count_if(
                               items, [](std::size_t host) { return host < healthy; })));
  const std::jthread referee([&client, longest] {
    std::mutex mutex;
    std::unique_lock guard(mutex);
    std::condition_variable_any().wait_for(guard, client.over().get_token(), longest,
                                           [] { return false; });
    client.over().request_stop();
  });
  if (way == "fixed") {
    run_fixed(client, items, one_backend);
  } else {
    run_tuned(client, items, way == "destinations");
  }
  client.report();
}

}  // namespace
}  // namespace flyball::bench

int main(int argc, char** argv) {
  try {
    const std::span raw(argv, static_cast<std::size_t>(argc));
    const std::vector<std::string> words(raw.begin(), raw.end());
    if (words.size() != 5) throw std::invalid_argument("expected LAYOUT WAY WORK LONGEST");
    flyball::bench::measure_hosts(words[1], words[2], flyball::seconds(std::stod(words[3])),
                                  flyball::seconds(std::stod(words[4])));
  } catch (const std::exception& error) {
    fmt::print(stderr, "bench_hosts: {}\n", error.what());
    return 2;
  }
}

// Finds out which of many nodes are down, spending most of its probes on those likeliest to fail.
//
//   flyball::liveness_monitor monitor(pool, {.on_failed = [](const std::string& node) { ... }});
//   monitor.add("db1.internal:5432");
//
// It runs on the pool's timer and background threads, and takes no worker. Every call is
// thread-safe, and may be made from a callback. A ping's time runs only once it has been sent and
// while this process is running, so neither a full queue nor a pause makes a node look dead.
// Probing ends with the pool's shutdown.
#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <variant>

#include <flyball/probe_plan.hpp>
#include <flyball/time.hpp>

namespace flyball {

class pool;
class replica_set;

// Three ways to ping. An exception from a function is treated like a task's, and is no answer.

// Opens a TCP connection to the node, named "host:port" or "[::1]:port", and closes it.
struct tcp_connect {};
// Returns whether the node answered. It may block, but not for ever.
using ping_function = std::function<bool(const std::string& node)>;
// Sends a ping, whose answer goes to ping_response(). It takes turns with the callbacks, so
// one that blocks delays the other pings.
using ping_sender = std::function<void(const std::string& node, std::uint64_t sequence)>;

struct liveness_options {
  probe_options probing{};
  std::variant<tcp_connect, ping_function, ping_sender> ping{};

  // Called in the order of events, one at a time.
  std::function<void(const std::string& node)> on_failed{};
  std::function<void(const std::string& node)> on_recovered{};

  lifetime_estimator estimator = lifetime_estimator::decayed_rate;
  // Periods are planned anew this often, and whenever a node joins, leaves, fails or recovers.
  seconds replan_interval = std::chrono::minutes(5);
  // Calls of a ping_function at once. Each takes a thread, besides the pool's `max_threads`.
  std::size_t max_ping_calls = 32;
};

struct node_status {
  bool up = true;  // until a probe shows otherwise
  // Both are zero for a moment after add(), until the node is in the plan.
  seconds period{0};
  seconds lifetime{0};
};

struct liveness_stats {
  std::size_t nodes = 0;
  std::size_t down = 0;
  std::uint64_t pings = 0;
  // What the plan in force expects.
  double bytes_per_second = 0;
  seconds mean_latency{0};
  seconds worst_latency{0};
};

class liveness_monitor {
 public:
  // Throws std::invalid_argument naming a bad option, or saying what goal is possible.
  explicit liveness_monitor(pool& workers, liveness_options options = {});
  // Adds every replica, and marks each down or up before the callbacks hear of it. The set must
  // outlive the monitor, and keeps its last marks. A replica that an earlier monitor left down
  // starts as down.
  liveness_monitor(pool& workers, replica_set& replicas, liveness_options options = {});
  liveness_monitor(const liveness_monitor&) = delete;
  liveness_monitor(liveness_monitor&&) = delete;
  liveness_monitor& operator=(const liveness_monitor&) = delete;
  liveness_monitor& operator=(liveness_monitor&&) = delete;
  // Waits for callbacks and ping functions under way on other threads. None starts afterwards.
  ~liveness_monitor();

  // Returns false if the node is there already. Throws std::invalid_argument if the budget could no
  // longer keep `worst_case`. For tcp_connect it looks the host up, which may block, and throws
  // std::invalid_argument if that fails.
  bool add(const std::string& node);
  // Returns false if the node was not there.
  bool remove(const std::string& node);

  // Late, repeated and unknown answers are ignored. Call it where the answer arrives: one that
  // waits in a queue of yours is as good as lost.
  void ping_response(const std::string& node, std::uint64_t sequence);
  // Other traffic has just shown that the node is up, so its next probe can wait a whole period.
  void alive(const std::string& node);

  // Empty if the node is not there.
  [[nodiscard]] std::optional<node_status> status(const std::string& node) const;
  [[nodiscard]] liveness_stats stats() const;

 private:
  class impl;
  liveness_monitor(pool& workers, liveness_options options,
                   std::function<bool(const std::string&)> starts_down);

  std::shared_ptr<impl> impl_;
};

}  // namespace flyball

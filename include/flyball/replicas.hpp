// Sends each request to the replica that has been answering fastest, and to the next best if that
// one fails or is unusually slow (the Extended Refresh algorithm of Web++).
//
//   flyball::replica_set mirrors(pool, {"eu", "us"}, ping);
//   auto page = mirrors.submit([](const std::string& replica, std::stop_token stop) {
//     return fetch(replica, "/index.html", stop);
//   });
//
// Requests must be idempotent. All calls are thread-safe. The set may outlive its pool, and
// requests may outlive the set.
#pragma once

#include <chrono>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

#include <flyball/detail/race_future.hpp>
#include <flyball/errors.hpp>
#include <flyball/pool.hpp>
#include <flyball/retry_budget.hpp>
#include <flyball/time.hpp>

namespace flyball {

namespace detail {
class replica_core;
}

struct replica_set_options {
  // S: replicas are compared at this percentile of their latency. Higher favours steady ones.
  double choice_percentile = 85;
  // T: a request that outlasts this percentile goes to the next best replica too. Lower hedges
  // sooner, and more often.
  double timeout_percentile = 99;
  // r: the weight of the newest latency. More follows a change sooner, and noise too.
  double weight = 0.125;
  // For a replica that has not answered a request lately, and the least for any.
  seconds initial_timeout = std::chrono::seconds(1);
  seconds min_timeout = std::chrono::milliseconds(1);

  // A replica is probed when its latest latency is this old.
  seconds time_to_live = std::chrono::seconds(10);
  // F: a failing replica is probed after this long, then at doubling intervals up to the cap.
  seconds probe_interval = std::chrono::seconds(1);
  seconds max_probe_interval = std::chrono::seconds(30);
  // Then a probe is asked to stop, and has failed.
  seconds probe_timeout = std::chrono::seconds(5);

  // For each request, the first included. By default, one more than there are replicas.
  std::optional<std::size_t> max_attempts{};
  // From submit(). Then all attempts are asked to stop, and the future throws deadline_exceeded.
  std::optional<seconds> deadline{};
  // Pays for extra attempts; by default the set has its own. Leaving a broken replica for a healthy
  // one is allowed even while it is empty.
  std::shared_ptr<retry_budget> budget{};
  // Latencies are shared with other processes, and later runs, through this file. A bad file costs
  // only a warning from the pool, and is left as it is.
  std::filesystem::path table_file{};
};

enum class replica_state : std::uint8_t {
  available,
  failed,  // used only as a last resort, until a probe or a request succeeds
  down,    // by mark_down(): neither used nor probed
};

struct replica_status {
  std::string name;
  replica_state state = replica_state::available;
  std::optional<seconds> latency{};  // the median, once known
  seconds timeout{0};
  std::uint64_t attempts = 0;  // sent to it, without probes
};

class replica_set {
 public:
  // Returns whether the replica answered; an exception means no. It is timed, and runs on a
  // background thread of the pool, however busy the workers are.
  using probe = std::function<bool(const std::string& replica, std::stop_token)>;

  // Begins by probing each replica of which the table file knows nothing recent. Throws
  // std::invalid_argument naming a bad option, or an empty or repeated name.
  replica_set(pool& workers, std::vector<std::string> names, probe ping,
              replica_set_options options = {});
  replica_set(const replica_set&) = delete;
  replica_set(replica_set&&) = delete;
  replica_set& operator=(const replica_set&) = delete;
  replica_set& operator=(replica_set&&) = delete;
  // Stops running probes and waits for them, then saves the table.
  ~replica_set();

  // As restarter::submit() when it hedges. An attempt fails by throwing or by this_task::fail(),
  // which counts against its replica: return an answer such as "not found" as a value. One that
  // calls this_task::bad_item() fails without counting against its replica.
  template <class F>
    requires std::invocable<const std::decay_t<F>&, const std::string&, std::stop_token>
  future<detail::attempt_result<F, const std::string&>> submit(F&& request) {
    using result = detail::attempt_result<F, const std::string&>;
    const auto race = prepare(detail::box_results(std::forward<F>(request)));
    return future<result>(detail::race_future<result>::start(*scheduler_, race));
  }

  // For those who know better, such as a liveness monitor. Attempts under way go on. Both throw
  // std::invalid_argument for a name that is not in the set.
  void mark_down(std::string_view name);
  void mark_up(std::string_view name);

  // In the order of the names.
  [[nodiscard]] std::vector<replica_status> status() const;

 private:
  friend class liveness_monitor;

  [[nodiscard]] std::shared_ptr<detail::race_handle> prepare(detail::attempt_body request);

  std::shared_ptr<detail::scheduler> scheduler_;
  std::shared_ptr<detail::replica_core> core_;
};

}  // namespace flyball

// The pure part of replica_set: each replica's latency and health, which to ask, for how long, and
// which to probe. Replicas are numbered in the order of their names.
#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include <flyball/replicas.hpp>

namespace flyball::detail {

// Of the logarithm of latency in seconds, which is much nearer to normal than latency is.
struct latency_estimate {
  double log_mean = 0;
  double log_variance = 0;
  std::uint64_t requests = 0;  // behind it; 0 if it is only a probe's time
  moment sampled_at{0};
};

using latency_estimates = std::map<std::string, latency_estimate>;

// One attempt of a request.
struct replica_visit {
  std::size_t replica = 0;
  bool failed = false;
};

enum class marker : std::uint8_t { user, monitor };

class replica_table {
 public:
  // Throws std::invalid_argument naming a bad option or name.
  replica_table(std::vector<std::string> names, replica_set_options options);

  [[nodiscard]] const replica_set_options& options() const { return options_; }
  [[nodiscard]] std::size_t size() const { return entries_.size(); }
  [[nodiscard]] const std::string& name(std::size_t replica) const;
  [[nodiscard]] replica_status status(std::size_t replica) const;

  // The best replica for a request that has made these attempts, if any is left.
  [[nodiscard]] std::optional<std::size_t> best(std::span<const replica_visit> earlier,
                                                moment now) const;
  [[nodiscard]] seconds timeout(std::size_t replica) const;
  // Whether few of its latest requests have failed.
  [[nodiscard]] bool is_healthy(std::size_t replica) const;
  // Whether an attempt that has run for so long is more likely lost than slow.
  [[nodiscard]] bool is_hopeless(std::size_t replica, seconds running) const;

  // What happens to attempts. One that overran goes on to one of the three ends.
  void sent(std::size_t replica);
  void overran(std::size_t replica, moment now);
  void answered(std::size_t replica, seconds took, moment now);
  void failed(std::size_t replica, moment now);
  void abandoned(std::size_t replica, seconds ran, moment now);

  // Each replica that begin_probes() returns is due no more until probed() is told its latency, or
  // nothing for a failure.
  [[nodiscard]] std::optional<moment> next_probe() const;
  [[nodiscard]] std::vector<std::size_t> begin_probes(moment now);
  void probed(std::size_t replica, std::optional<seconds> took, moment now);

  // Throws std::invalid_argument for an unknown name.
  void mark(std::string_view name, bool down, marker by = marker::user);
  // False for an unknown name.
  [[nodiscard]] bool is_down_by_monitor(std::string_view name) const;

  [[nodiscard]] latency_estimates estimates() const;
  // Takes those that are newer than its own.
  void adopt(const latency_estimates& shared, moment now);

 private:
  struct entry {
    std::string name;
    std::optional<latency_estimate> latency{};
    double failure_share = 0;  // weighted like the latency
    int strikes = 0;           // failures and overruns since its last answer
    bool down = false;
    marker marked_by = marker::user;
    bool owed_trial = false;  // it is back, and gets one request whatever its rank
    bool on_trial = false;    // a request is checking what a probe has said
    bool probing = false;
    std::optional<moment> check_at{};  // set while it has strikes
    seconds check_interval{0};
    std::uint64_t attempts = 0;
    std::uint64_t last_turn = 0;
  };

  // From the best to the worst.
  enum class standing : std::uint8_t { owed_trial, known, unknown, already_asked, failed };

  [[nodiscard]] bool is_fresh(const entry& one, moment now) const;
  [[nodiscard]] standing standing_of(const entry& one, bool asked, moment now) const;
  [[nodiscard]] std::optional<moment> probe_due(const entry& one) const;
  void learn(std::size_t replica, seconds took, moment now);
  static void strike(entry& one, moment now);

  replica_set_options options_;
  double choice_deviations_ = 0;   // c_S
  double timeout_deviations_ = 0;  // c_T
  std::vector<entry> entries_;
  std::uint64_t turns_ = 0;
};

}  // namespace flyball::detail

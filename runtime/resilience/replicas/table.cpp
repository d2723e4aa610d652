#include "resilience/replicas/table.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <set>
#include <stdexcept>
#include <tuple>
#include <utility>

#include <boost/math/distributions/normal.hpp>
#include <boost/math/distributions/students_t.hpp>

#include "support/math_policy.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

// The paper's single timeout would drop a sound replica at each stall.
constexpr int strikes_to_fail = 3;

moment moment_after(moment now, seconds wait) { return now + std::chrono::ceil<moment>(wait); }

double log_of_latency(seconds took) { return std::log(std::max(took, seconds(1e-9)).count()); }

void check_replica_options(const replica_set_options& options) {
  const auto percentile = [](double value) { return value > 0 && value < 100; };
  const auto span = [](seconds time) { return time > seconds(0) && time < std::chrono::years(10); };
  require(percentile(options.choice_percentile), "choice_percentile must be between 0 and 100");
  require(percentile(options.timeout_percentile), "timeout_percentile must be between 0 and 100");
  require(options.weight > 0 && options.weight < 1, "a latency's weight must be between 0 and 1");
  require(span(options.initial_timeout) && span(options.min_timeout) && span(options.probe_timeout),
          "initial_timeout, min_timeout and probe_timeout must be above 0 and below 10 years");
  require(span(options.time_to_live), "time_to_live must be above 0 and below 10 years");
  require(span(options.probe_interval) && span(options.max_probe_interval),
          "probe_interval and max_probe_interval must be above 0 and below 10 years");
  require(options.probe_interval <= options.max_probe_interval,
          "probe_interval must not exceed max_probe_interval");
}

}  // namespace

replica_table::replica_table(std::vector<std::string> names, replica_set_options options)
    : options_(std::move(options)) {
  check_replica_options(options_);
  require(!names.empty(), "a replica set needs at least one replica");
  std::set<std::string> seen;
  for (std::string& name : names) {
    require(!name.empty() && name.find('\0') == std::string::npos,
            "a replica's name must be text, and not empty");
    if (!seen.insert(name).second) {
      throw std::invalid_argument("flyball: the replica " + name + " is named twice");
    }
    entries_.push_back({.name = std::move(name), .check_interval = options_.probe_interval});
  }
  choice_deviations_ = quantile(boost::math::normal_distribution<double, in_doubles>(),
                                options_.choice_percentile / 100);
  // The variance is itself an estimate, worth so many samples.
  const boost::math::students_t_distribution<double, in_doubles> error((2 - options_.weight) /
                                                                       options_.weight);
  timeout_deviations_ = quantile(error, options_.timeout_percentile / 100);
}

const std::string& replica_table::name(std::size_t replica) const {
  return entries_.at(replica).name;
}

replica_status replica_table::status(std::size_t replica) const {
  const entry& one = entries_.at(replica);
  replica_status told{.name = one.name, .timeout = timeout(replica), .attempts = one.attempts};
  if (one.strikes >= strikes_to_fail) told.state = replica_state::failed;
  if (one.down) told.state = replica_state::down;
  if (one.latency) told.latency = seconds(std::exp(one.latency->log_mean));
  return told;
}

bool replica_table::is_fresh(const entry& one, moment now) const {
  return one.latency && now - one.latency->sampled_at < options_.time_to_live;
}

replica_table::standing replica_table::standing_of(const entry& one, bool asked, moment now) const {
  if (one.strikes >= strikes_to_fail) return standing::failed;
  if (asked) return standing::already_asked;
  if (one.owed_trial) return standing::owed_trial;
  return is_fresh(one, now) && !one.on_trial ? standing::known : standing::unknown;
}

std::optional<std::size_t> replica_table::best(std::span<const replica_visit> earlier,
                                               moment now) const {
  std::optional<std::tuple<standing, double, std::uint64_t, std::size_t>> least;
  for (std::size_t i = 0; i < entries_.size(); ++i) {
    const entry& one = entries_[i];
    const auto asked = [i](const replica_visit& visit) { return visit.replica == i; };
    const auto refused = [&](const replica_visit& visit) { return asked(visit) && visit.failed; };
    if (one.down || std::ranges::any_of(earlier, refused)) continue;
    const standing place = standing_of(one, std::ranges::any_of(earlier, asked), now);
    // The S-percentile of the time for each success. Those without one take turns.
    const double percentile = place != standing::known
                                  ? 0
                                  : one.latency->log_mean +
                                        choice_deviations_ * std::sqrt(one.latency->log_variance) -
                                        std::log1p(-one.failure_share);
    const std::tuple rank(place, percentile, one.last_turn, i);
    if (!least || rank < *least) least = rank;
  }
  return least ? std::optional(std::get<3>(*least)) : std::nullopt;
}

// Without the root of n in Eq. 1, which would make it a bound on the mean.
seconds replica_table::timeout(std::size_t replica) const {
  const std::optional<latency_estimate>& known = entries_.at(replica).latency;
  if (!known) return std::max(options_.initial_timeout, options_.min_timeout);
  // The first few latencies say little about their spread.
  const double doubt = 1 / std::max(1.0, static_cast<double>(known->requests));
  const double spread = std::sqrt(known->log_variance + doubt * doubt);
  return std::max({seconds(std::exp(known->log_mean + timeout_deviations_ * spread)),
                   known->requests == 0 ? options_.initial_timeout : seconds(0),
                   options_.min_timeout});
}

bool replica_table::is_healthy(std::size_t replica) const {
  constexpr double few = 0.25;
  const entry& one = entries_.at(replica);
  return one.strikes < strikes_to_fail && one.failure_share < few;
}

bool replica_table::is_hopeless(std::size_t replica, seconds running) const {
  // A replica that has only slowed down answers before this, which clears its strikes.
  constexpr double timeouts = 16;
  const entry& one = entries_.at(replica);
  return one.down || (one.strikes >= strikes_to_fail && running > timeouts * timeout(replica));
}

void replica_table::sent(std::size_t replica) {
  entry& one = entries_.at(replica);
  ++one.attempts;
  one.last_turn = ++turns_;
  one.owed_trial = false;
  one.on_trial = one.latency && one.latency->requests == 0;
}

void replica_table::overran(std::size_t replica, moment now) { strike(entries_.at(replica), now); }

void replica_table::answered(std::size_t replica, seconds took, moment now) {
  learn(replica, took, now);
  entry& one = entries_.at(replica);
  one.failure_share *= 1 - options_.weight;
  one.strikes = 0;
  one.check_at.reset();
  one.check_interval = options_.probe_interval;
}

// Its time is not learned, or the replica that fails soonest would look fastest.
void replica_table::failed(std::size_t replica, moment now) {
  entry& one = entries_.at(replica);
  one.failure_share += options_.weight * (1 - one.failure_share);
  one.on_trial = false;
  strike(one, now);
}

// Learning only from answers within the timeout would shrink it without end.
void replica_table::abandoned(std::size_t replica, seconds ran, moment now) {
  entries_.at(replica).on_trial = false;
  if (ran >= timeout(replica)) learn(replica, ran, now);
}

void replica_table::learn(std::size_t replica, seconds took, moment now) {
  entry& one = entries_.at(replica);
  one.on_trial = false;
  if (!is_fresh(one, now) || one.latency->requests == 0) {
    one.latency = {.log_mean = log_of_latency(took), .requests = 1, .sampled_at = now};
    return;
  }
  // One stall is not to widen the timeout so far that it misses the next.
  const double sample = log_of_latency(std::min(took, 2 * timeout(replica)));
  latency_estimate& known = *one.latency;
  const double weight = std::max(options_.weight, 1 / static_cast<double>(++known.requests));
  // Eq. 2 and 3, but from the old mean: the error of a prediction is what a timeout must allow.
  const double error = sample - known.log_mean;
  known.log_mean += weight * error;
  known.log_variance += weight * (error * error - known.log_variance);
  known.sampled_at = now;
}

void replica_table::strike(entry& one, moment now) {
  one.strikes = std::min(one.strikes + 1, strikes_to_fail);
  if (!one.check_at) one.check_at = moment_after(now, one.check_interval);
}

std::optional<moment> replica_table::probe_due(const entry& one) const {
  if (one.down || one.probing) return std::nullopt;
  if (one.check_at) return one.check_at;
  return one.latency ? moment_after(one.latency->sampled_at, options_.time_to_live) : moment::min();
}

std::optional<moment> replica_table::next_probe() const {
  std::optional<moment> first;
  for (const entry& one : entries_) {
    if (const auto due = probe_due(one)) first = std::min(*due, first.value_or(*due));
  }
  return first;
}

std::vector<std::size_t> replica_table::begin_probes(moment now) {
  std::vector<std::size_t> due;
  for (std::size_t i = 0; i < entries_.size(); ++i) {
    if (probe_due(entries_[i]).value_or(moment::max()) > now) continue;
    entries_[i].probing = true;
    due.push_back(i);
  }
  return due;
}

void replica_table::probed(std::size_t replica, std::optional<seconds> took, moment now) {
  entry& one = entries_.at(replica);
  one.probing = false;
  const bool suspect = std::exchange(one.check_at, std::nullopt).has_value();
  if (!suspect && is_fresh(one, now)) return;  // a request has told more meanwhile
  // Only an answer to a request resets the interval: a replica may pass probes and fail requests.
  if (suspect) one.check_interval = std::min(2 * one.check_interval, options_.max_probe_interval);
  if (!took) {
    one.strikes = strikes_to_fail;
    strike(one, now);
    return;
  }
  // A probe may cost less than a request, so its time stands only until a request has been timed.
  one.latency = {.log_mean = log_of_latency(*took), .sampled_at = now};
  one.owed_trial = suspect;
  one.failure_share = 0;
  one.strikes = 0;
}

void replica_table::mark(std::string_view name, bool down, marker by) {
  const auto one = std::ranges::find(entries_, name, &entry::name);
  if (one == entries_.end()) {
    throw std::invalid_argument("flyball: there is no replica named " + std::string(name));
  }
  if (!down && (one->down || one->strikes >= strikes_to_fail)) {
    one->owed_trial = true;
    one->failure_share = 0;
    one->strikes = 0;
    one->check_at.reset();
  }
  one->down = down;
  one->marked_by = by;
}

bool replica_table::is_down_by_monitor(std::string_view name) const {
  const auto one = std::ranges::find(entries_, name, &entry::name);
  return one != entries_.end() && one->down && one->marked_by == marker::monitor;
}

latency_estimates replica_table::estimates() const {
  latency_estimates known;
  for (const entry& one : entries_) {
    if (one.latency) known.emplace(one.name, *one.latency);
  }
  return known;
}

void replica_table::adopt(const latency_estimates& shared, moment now) {
  for (entry& one : entries_) {
    const auto found = shared.find(one.name);
    if (found == shared.end()) continue;
    const latency_estimate& theirs = found->second;
    const bool newer = !one.latency || theirs.sampled_at > one.latency->sampled_at;
    if (newer && (theirs.requests > 0 || !is_fresh(one, now))) one.latency = theirs;
  }
}

}  // namespace flyball::detail

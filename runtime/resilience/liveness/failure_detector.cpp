#include "resilience/liveness/failure_detector.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "support/require.hpp"

namespace flyball::detail {

// While an answer is awaited it wakes four times in a timeout, and may be as late again. So a pause
// that takes half of a ping's time is always noticed.
constexpr double wakes_per_timeout = 4;

failure_detector::failure_detector(const liveness_options& options)
    : rules_(options.probing),
      on_budget_(std::holds_alternative<bandwidth_budget>(options.probing.goal)),
      replan_interval_(options.replan_interval),
      clock_(options.probing.ping_timeout / wakes_per_timeout),
      history_(make_history(options.estimator)) {
  require(options.probing.ping_timeout >= std::chrono::milliseconds(1),
          "a monitor's ping_timeout must be at least 1 ms");
  require(replan_interval_ > seconds(0), "replan_interval must be above 0");
}

std::optional<std::size_t> failure_detector::find(const std::string& name) const {
  const auto found = ids_.find(name);
  if (found == ids_.end() || nodes_[found->second].now == phase::absent) return std::nullopt;
  return found->second;
}

// An answer to any ping of the probe under way counts. An older one may predate the node's death.
std::optional<std::size_t> failure_detector::find_asked(const std::string& name,
                                                        std::uint64_t sequence) const {
  const auto id = find(name);
  if (!id) return std::nullopt;
  const node& one = nodes_[*id];
  const bool asked =
      one.pings > 0 && sequence >= one.first_sequence && sequence <= one.last_sequence;
  return asked ? id : std::nullopt;
}

bool failure_detector::add(const std::string& name, moment now, bool up) {
  if (find(name)) return false;
  const std::size_t count = stats_.nodes + 1;
  rules_.require_affordable(count, static_cast<double>(count) * rules_.pings_while_up());
  const seconds time = clock_.read(now);
  if (free_ids_.empty()) {
    free_ids_.push_back(nodes_.size());
    nodes_.emplace_back();
    lined_up_.push_back(false);
  }
  const auto [place, is_new] = ids_.try_emplace(name, free_ids_.back());
  const std::size_t id = place->second;
  if (is_new) {
    free_ids_.pop_back();
    history_->reset(id, time);
  }
  node& one = nodes_[id] = node();
  one.name = name;
  one.now = phase::unplanned;
  one.checked_at = time;
  one.status.up = up;
  ++stats_.nodes;
  stats_.down += up ? 0 : 1;
  want_plan();
  return true;
}

bool failure_detector::remove(const std::string& name, moment now) {
  const auto found = ids_.find(name);
  if (found == ids_.end()) return false;
  const seconds time = clock_.read(now);
  const std::size_t id = found->second;
  const bool present = nodes_[id].now != phase::absent;
  std::erase_if(reports_, [&](const liveness_report& report) { return report.node == name; });
  if (present) leave(id);
  forget(id, time);
  return present;
}

void failure_detector::leave(std::size_t id) {
  --stats_.nodes;
  if (!nodes_[id].status.up) --stats_.down;
  enter(id, phase::absent);
  want_plan();
}

void failure_detector::forget(std::size_t id, seconds time) {
  ids_.erase(nodes_[id].name);
  nodes_[id] = node();
  history_->reset(id, time);
  free_ids_.push_back(id);
}

void failure_detector::answer(const std::string& name, std::uint64_t sequence, moment now) {
  if (const auto id = find_asked(name, sequence)) conclude(*id, true, clock_.read(now));
}

void failure_detector::withdraw(const ping& unsent, moment now) {
  static_cast<void>(clock_.read(now));
  if (const auto id = find_asked(unsent.node, unsent.sequence)) enter(*id, phase::resting);
}

void failure_detector::alive(const std::string& name, moment now) {
  const auto id = find(name);
  if (!id) return;
  node& one = nodes_[*id];
  one.checked_at = clock_.read(now);
  one.due = std::max(one.due, one.checked_at + one.status.period);
  if (one.now != phase::unplanned) conclude(*id, true, one.checked_at);
}

std::optional<node_status> failure_detector::status(const std::string& name) const {
  const auto id = find(name);
  return id ? std::optional(nodes_[*id].status) : std::nullopt;
}

seconds failure_detector::next_step(const node& one) const {
  if (one.now == phase::resting) return std::min(one.due, one.checked_at + rules_.longest_period());
  return one.now == phase::awaited ? one.deadline : never;
}

void failure_detector::enter(std::size_t id, phase next) {
  node& one = nodes_[id];
  if (std::exchange(one.now, next) == phase::awaited) --awaited_;
  if (next == phase::awaited) ++awaited_;
  if (next == phase::resting) one.pings = 0;
  if (next == phase::in_line && !lined_up_[id]) {
    lined_up_[id] = true;
    line_.push_back(id);
  }
  book(id);
}

// A step that has moved later keeps its entry, and is booked anew when that comes up. So alive()
// leaves the agenda alone.
void failure_detector::book(std::size_t id) {
  const seconds time = next_step(nodes_[id]);
  if (time >= nodes_[id].booked_for) return;
  nodes_[id].booked_for = time;
  agenda_.emplace(time, id);
  clock_.wake_by(time);
}

void failure_detector::advance(moment now) {
  const seconds time = clock_.read(now);
  while (!agenda_.empty() && agenda_.top().first <= time) {
    const auto [booked_for, id] = agenda_.top();
    agenda_.pop();
    if (booked_for != nodes_[id].booked_for) continue;
    nodes_[id].booked_for = never;
    if (next_step(nodes_[id]) <= time) step(id, time);
    book(id);
  }
  if (replan_at_ <= time) replan(time);

  const seconds tick = rules_.options().ping_timeout / wakes_per_timeout;
  seconds next = std::min(replan_at_, agenda_.empty() ? never : agenda_.top().first);
  if (awaited_ > 0) next = std::min(next, time + tick);
  // Steps that are due close together share a wake-up.
  const seconds soonest = time + std::min<seconds>(std::chrono::milliseconds(1), tick);
  clock_.woke();
  if (next < never) clock_.wake_by(std::max(next, soonest));
}

void failure_detector::step(std::size_t id, seconds time) {
  node& one = nodes_[id];
  if (one.now == phase::awaited &&
      one.pauses_at_sending.value_or(clock_.pauses()) != clock_.pauses()) {
    // Its answer may be waiting to be read. Only once, or steady overload would hide every death.
    one.pauses_at_sending.reset();
    one.deadline = time + rules_.options().ping_timeout;
  } else if (one.pings < (thrifty_ && !one.status.up ? 1 : rules_.pings_per_probe())) {
    enter(id, phase::in_line);
  } else {
    conclude(id, false, time);
  }
}

std::optional<ping> failure_detector::take_ping(moment now) {
  while (!line_.empty()) {
    const std::size_t id = line_.front();
    line_.pop_front();
    lined_up_[id] = false;
    node& one = nodes_[id];
    if (one.now != phase::in_line) continue;
    const seconds time = clock_.read(now);
    one.last_sequence = ++stats_.pings;
    if (one.pings++ == 0) {
      one.first_sequence = one.last_sequence;
      one.checked_at = time;
      // A probe that the worst-case bound brought forward is owed, up to one probe's worth.
      const seconds most_owed = on_budget_ ? rules_.pings_per_probe() * one.ping_cost : seconds(0);
      one.due = std::clamp(one.due, time, time + most_owed);
    }
    if (on_budget_ || one.pings == 1) one.due += one.ping_cost;
    one.deadline = time + rules_.options().ping_timeout;
    one.pauses_at_sending = clock_.pauses();
    enter(id, phase::awaited);
    clock_.wake_by(time + rules_.options().ping_timeout / wakes_per_timeout);
    return ping{one.name, one.last_sequence};
  }
  return std::nullopt;
}

void failure_detector::conclude(std::size_t id, bool up, seconds time) {
  node& one = nodes_[id];
  history_->observe(id, up, time);
  enter(id, phase::resting);
  if (std::exchange(one.status.up, up) == up) return;
  stats_.down = up ? stats_.down - 1 : stats_.down + 1;
  reports_.push_back({one.name, up});
  clock_.wake_by(time);
  want_plan();
  if (rules_.options().set != node_set::dynamic) return;

  // Without the history of those that come back there would be nothing to learn from.
  constexpr std::size_t least_remembered = 1024;
  leave(id);
  departed_.emplace_back(id, one.last_sequence);
  while (departed_.size() > std::max(least_remembered, stats_.nodes)) {
    const auto [oldest, sequence] = departed_.front();
    departed_.pop_front();
    if (nodes_[oldest].last_sequence == sequence) forget(oldest, time);
  }
}

std::optional<liveness_report> failure_detector::take_report() {
  if (reports_.empty()) return std::nullopt;
  liveness_report oldest = std::move(reports_.front());
  reports_.pop_front();
  return oldest;
}

// A plan takes about 0.2 µs a node, so changes that come thick and fast share one.
void failure_detector::want_plan() {
  constexpr seconds rest_per_node = std::chrono::microseconds(10);
  replan_at_ =
      std::min(replan_at_, planned_at_ + static_cast<double>(stats_.nodes) * rest_per_node);
  clock_.wake_by(replan_at_);
}

void failure_detector::replan(seconds time) {
  thrifty_ =
      !rules_.affords(static_cast<double>(stats_.nodes - stats_.down) * rules_.pings_while_up() +
                      static_cast<double>(stats_.down) * rules_.pings_per_probe());
  std::vector<std::size_t> present;
  std::vector<node_profile> profiles;
  for (std::size_t id = 0; id < nodes_.size(); ++id) {
    if (nodes_[id].now == phase::absent) continue;
    present.push_back(id);
    profiles.push_back(
        known_profile(history_->lifetime(id, time), nodes_[id].status.up || thrifty_));
  }
  const probe_plan plan = rules_.plan(profiles);
  stats_.bytes_per_second = plan.bytes_per_second;
  stats_.mean_latency = plan.mean_latency;
  stats_.worst_latency = plan.worst_latency;
  planned_at_ = time;
  replan_at_ = present.empty() ? never : time + replan_interval_;

  agenda_ = {};
  for (std::size_t i = 0; i < present.size(); ++i) {
    node& one = nodes_[present[i]];
    const seconds cost = plan.periods[i] / (on_budget_ ? plan.expected_pings[i] : 1);
    if (one.now == phase::unplanned) {
      // Steps of the golden ratio spread any number of nodes evenly over their period.
      last_offset_ = std::fmod(last_offset_ + std::numbers::phi, 1.0);
      one.due = time + last_offset_ * plan.periods[i];
      one.now = phase::resting;
    } else {
      // Each keeps its place within its period, so they stay spread.
      one.due = time + (one.due - time) * (cost / one.ping_cost);
    }
    one.ping_cost = cost;
    one.status.period = plan.periods[i];
    one.status.lifetime = profiles[i].lifetime;
    one.booked_for = never;
    book(present[i]);
  }
}

}  // namespace flyball::detail

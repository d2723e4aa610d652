#include "liveness/replay.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <queue>
#include <random>
#include <utility>

#include <flyball/liveness.hpp>

#include "resilience/liveness/fleet_history.hpp"
#include "resilience/liveness/probe_rules.hpp"

namespace flyball::cli {
namespace {

// The fixed-period detector's bandwidth times its period.
double bytes_per_round(const availability& trace, const detail::probe_rules& rules) {
  return rules.options().ping_size *
         (rules.pings_while_up() * trace.time_up + rules.pings_per_probe() * trace.time_down) /
         trace.length();
}

// A probe that finds nothing new changes nothing, so only the first after each change is played
// out, and the others are counted.
class probe_replay {
 public:
  probe_replay(const availability& trace, const replay_setup& setup, detector_kind kind,
               std::uint64_t seed)
      : trace_(&trace),
        baseline_(setup.probing),
        kind_(kind),
        history_(detail::make_history(setup.estimator)),
        nodes_(trace.nodes),
        random_(seed) {
    // A monitor plans at each change and every few minutes. Over a long trace of many nodes that
    // would take hours, so here plans thin out in quiet times, and have a limit in all.
    const seconds one_each = trace.length() * static_cast<double>(trace.nodes);
    least_gap_ = one_each / 2e7;
    shortest_interval_ = std::max(liveness_options().replan_interval, least_gap_);
    longest_interval_ = std::max(shortest_interval_, one_each / 1e6);
  }

  detection run() {
    for (const state_change& change : trace_->changes) {
      play_until(change.at);
      apply(change);
    }
    const auto failures = static_cast<double>(trace_->failures);
    return {.latency = waited_ / failures + baseline_.probe_time(),
            .recovery_latency = recovery_waited_ / std::max(recoveries_, 1.0),
            .bytes_per_second = pings_ * baseline_.options().ping_size / trace_->length().count(),
            .missed = failures - reported_};
  }

  // A measure of the time that run() took, which is the same on any machine.
  [[nodiscard]] double work() const { return work_ + static_cast<double>(trace_->changes.size()); }

 private:
  struct node {
    node_state truth = node_state::unobserved;
    bool believed_up = true;
    bool failure_found = false;  // by the last probe
    bool has_news = false;       // it has changed since its last probe
    seconds changed_at{0};
    seconds period{0};
    seconds next_probe{0};
    seconds counted_until{0};
    // Failures since the last probe, and the sum of their times.
    double failures = 0;
    seconds failure_times{0};
  };
  using event = std::pair<seconds, std::size_t>;
  using agenda = std::priority_queue<event, std::vector<event>, std::greater<>>;

  void play_until(seconds end) {
    for (;;) {
      const seconds probe = probes_.empty() ? seconds::max() : probes_.top().first;
      const seconds verdict = verdicts_.empty() ? seconds::max() : verdicts_.front().first;
      const seconds next = std::min({probe, verdict, replan_at_});
      if (next >= end) break;
      now_ = next;
      if (next == verdict) {
        play_verdict(verdicts_.front().second);
        verdicts_.pop();
      } else if (next == probe) {
        const std::size_t id = probes_.top().second;
        probes_.pop();
        if (nodes_[id].has_news && nodes_[id].next_probe == now_) play_probe(id);
      } else {
        replan();
      }
    }
    now_ = end;
  }

  // Brings a node's count of pings and its next probe up to the present.
  void catch_up(node& one) {
    const double pings =
        one.truth == node_state::up ? baseline_.pings_while_up() : baseline_.pings_per_probe();
    pings_ += pings * (now_ - one.counted_until) / one.period;
    one.counted_until = now_;
    const double skipped = std::ceil((now_ - one.next_probe) / one.period);
    if (skipped > 0) one.next_probe = std::max(now_, one.next_probe + skipped * one.period);
  }

  void apply(const state_change& change) {
    node& one = nodes_[change.node];
    if (one.truth == node_state::unobserved) {
      const seconds period = baseline_period();
      const double phase = std::uniform_real_distribution<>()(random_);
      one = {.period = period, .next_probe = now_ + phase * period, .counted_until = now_};
      history_->reset(change.node, now_);
      want_plan();
    }
    catch_up(one);
    if (one.truth == node_state::up && change.state == node_state::down) {
      ++one.failures;
      one.failure_times += now_;
    }
    one.truth = change.state;
    one.changed_at = now_;
    one.has_news = change.state != node_state::unobserved;
    if (one.has_news) {
      probes_.emplace(one.next_probe, change.node);
    } else {
      settle_failures(one);
      history_->reset(change.node, now_);
      want_plan();
    }
  }

  void settle_failures(node& one) {
    waited_ += one.failures * one.next_probe - one.failure_times;
    one.failures = 0;
    one.failure_times = seconds(0);
  }

  void play_probe(std::size_t id) {
    node& one = nodes_[id];
    const bool up = one.truth == node_state::up;
    one.failure_found = !up && one.failures > 0;
    if (up && !one.believed_up) {
      ++recoveries_;
      recovery_waited_ += now_ - one.changed_at;
    }
    settle_failures(one);
    one.has_news = false;
    one.next_probe += one.period;
    if (up) {
      learn(id, true);
    } else {
      verdicts_.emplace(now_ + baseline_.probe_time(), id);
    }
  }

  // A node that is back before the probe ends has answered one of its pings.
  void play_verdict(std::size_t id) {
    const node& one = nodes_[id];
    if (one.truth != node_state::down) return;
    if (one.failure_found && one.believed_up) ++reported_;
    learn(id, false);
  }

  void learn(std::size_t id, bool up) {
    history_->observe(id, up, now_);
    if (std::exchange(nodes_[id].believed_up, up) != up) want_plan();
  }

  void want_plan() {
    if (kind_ == detector_kind::fixed) return;
    changed_at_ = now_;
    replan_at_ = std::min(replan_at_, std::max(now_, planned_at_ + least_gap_));
  }

  void replan() {
    planned_at_ = now_;
    replan_at_ = now_ + std::clamp((now_ - changed_at_) / 2, shortest_interval_, longest_interval_);
    std::vector<node_profile> profiles;
    for (std::size_t id = 0; id < nodes_.size(); ++id) {
      if (nodes_[id].truth == node_state::unobserved) continue;
      const bool up = nodes_[id].believed_up;
      profiles.push_back(detail::known_profile(history_->lifetime(id, now_), up));
    }
    constexpr double work_of_any_plan = 10;
    work_ += work_of_any_plan + static_cast<double>(nodes_.size());
    if (profiles.empty()) return;
    probe_options options = baseline_.options();
    if (kind_ == detector_kind::least_latency) {
      options.goal =
          bandwidth_budget{bytes_per_round(*trace_, baseline_) / baseline_period().count()};
    } else {
      options.goal = latency_target{baseline_period() / 2 + baseline_.probe_time()};
    }
    const probe_plan plan = detail::probe_rules(options).plan(profiles);
    auto period = plan.periods.begin();
    probes_ = {};
    for (std::size_t id = 0; id < nodes_.size(); ++id) {
      node& one = nodes_[id];
      if (one.truth == node_state::unobserved) continue;
      catch_up(one);
      one.next_probe = now_ + (one.next_probe - now_) * (*period / one.period);
      one.period = *period++;
      if (one.has_news) probes_.emplace(one.next_probe, id);
    }
  }

  [[nodiscard]] seconds baseline_period() const {
    return std::get<fixed_period>(baseline_.options().goal).period;
  }

  const availability* trace_;
  detail::probe_rules baseline_;
  detector_kind kind_;
  std::unique_ptr<detail::fleet_history> history_;
  std::vector<node> nodes_;
  std::mt19937_64 random_;
  agenda probes_;
  std::queue<event> verdicts_;

  seconds now_{0};
  seconds changed_at_{0};
  seconds shortest_interval_{0};
  seconds longest_interval_{0};
  seconds least_gap_{0};
  seconds planned_at_ = seconds::min();
  seconds replan_at_ = seconds::max();

  double work_ = 0;
  double pings_ = 0;
  double reported_ = 0;
  double recoveries_ = 0;
  seconds waited_{0};
  seconds recovery_waited_{0};
};

}  // namespace

detection replay(const availability& trace, const replay_setup& setup, detector_kind kind) {
  // So many failures in all leave about 1 % of noise in the latency, if there is time for them.
  const double wanted_failures = setup.effort * 10'000;
  const double most_work = setup.effort * 1e7;
  detection sum;
  std::uint64_t runs = 0;
  double work = 0;
  do {
    probe_replay player(trace, setup, kind, runs++);
    const detection one = player.run();
    work += player.work();
    sum.latency += one.latency;
    sum.recovery_latency += one.recovery_latency;
    sum.bytes_per_second += one.bytes_per_second;
    sum.missed += one.missed;
  } while (static_cast<double>(runs * trace.failures) < wanted_failures && work < most_work);
  const auto count = static_cast<double>(runs);
  return {sum.latency / count, sum.recovery_latency / count, sum.bytes_per_second / count,
          sum.missed / count};
}

double latency_ratio(const availability& trace, const probe_options& probing,
                     const detection& ours) {
  const detail::probe_rules rules(probing);
  const seconds period(bytes_per_round(trace, rules) / ours.bytes_per_second);
  return ours.latency / (period / 2 + rules.probe_time());
}

double bandwidth_ratio(const availability& trace, const probe_options& probing,
                       const detection& ours) {
  const detail::probe_rules rules(probing);
  const seconds period = 2 * (ours.latency - rules.probe_time());
  return ours.bytes_per_second * period.count() / bytes_per_round(trace, rules);
}

}  // namespace flyball::cli

#include "rig.hpp"

#include <algorithm>
#include <atomic>
#include <csignal>
#include <deque>
#include <thread>

#include <flyball/pool.hpp>
#include <flyball/stream.hpp>

#include "processes.hpp"

namespace flyball::workloads {
namespace {

using namespace std::chrono_literals;

// What one process says of itself.
struct gauges {
  std::atomic<std::uint64_t> succeeded{0};
  shared_total task_time{};
  std::atomic<std::size_t> limit{0};
  std::atomic<control_state> state{control_state::steady};
  std::atomic<bool> leave{false};
};

struct stage_set {
  const plan* run;
  workload* first;
  workload* second;
  steady::time_point start = steady::now();

  [[nodiscard]] seconds now() const { return steady::now() - start; }
  [[nodiscard]] workload& at(seconds time) const {
    return run->change && time >= run->change->at ? *second : *first;
  }
};

// An endless backlog, or one that comes in bursts.
class arrivals final : public source<char> {
 public:
  arrivals(const stage_set& set, std::optional<rhythm> bursts) : set_(&set), bursts_(bursts) {}

  bool fetch(std::vector<char>& into, std::size_t most, std::stop_token stop) override {
    while (bursts_ && !bursts_->is_on(set_->now())) {
      if (stop.stop_requested()) return true;
      std::this_thread::sleep_for(2ms);
    }
    into.resize(most);
    return true;
  }

 private:
  const stage_set* set_;
  std::optional<rhythm> bursts_;
};

// A process that runs the workload on a pool of its own.
class player {
 public:
  player(const stage_set& set, std::optional<std::size_t> threads, bool measured)
      : process_([&] { play(set, threads, measured); }) {}

  [[nodiscard]] gauges& shown() const { return *shown_; }
  [[nodiscard]] child_process& process() { return process_; }

 private:
  void play(const stage_set& set, std::optional<std::size_t> threads, bool measured) const {
    pool workers({.min_threads = threads.value_or(1),
                  .max_threads = threads.value_or(most_threads),
                  .name = set.run->load.name,
                  .trace_file = measured ? set.run->trace_file : ""});
    std::stop_source cancel;
    const std::jthread display([&](const std::stop_token& over) {
      for (; !over.stop_requested(); std::this_thread::sleep_for(20ms)) {
        const stats now = workers.stats();
        shown_->limit = now.limit;
        shown_->state = now.state;
        if (shown_->leave) cancel.request_stop();
      }
    });
    const auto task = [&](char) {
      const seconds began = set.now();
      set.at(began).task();
      shown_->task_time.add(set.now() - began);
      ++shown_->succeeded;
    };
    from(arrivals(set, measured ? set.run->bursts : std::nullopt))
        .map(workers, task)
        .run({.cancel = cancel.get_token()});
  }

  std::shared_ptr<gauges> shown_ = make_shared_between_processes<gauges>();
  child_process process_;
};

// The processes of one run.
class company {
 public:
  explicit company(const stage_set& set) : set_(&set) {
    players_.emplace_back(set, set.run->threads, true);
  }

  // Starts, stops and pauses them as the plan says for this moment.
  void direct() {
    const plan& run = *set_->run;
    const seconds now = set_->now();
    cue(competitor_, run.competitor, run.competitor_threads);
    cue(second_instance_, run.second_instance, std::nullopt);
    const bool pause = run.pauses && !run.pauses->is_on(now);
    if (pause != std::exchange(paused_, pause))
      players_.front().process().signal(pause ? SIGSTOP : SIGCONT);
    static_cast<void>(all_ended());
  }

  sample take_sample() {
    const gauges& own = players_.front().shown();
    totals now{.time = set_->now(), .succeeded = own.succeeded, .task_time = own.task_time.get()};
    for (std::size_t i = 1; i < players_.size(); ++i) now.others += players_[i].shown().succeeded;
    const totals before = std::exchange(last_, now);
    const workload& load = set_->at(before.time);
    const resource_use used = load.use();
    const resource_use used_before = &load == set_->first ? first_use_ : second_use_;
    first_use_ = set_->first->use();
    if (set_->second != nullptr) second_use_ = set_->second->use();

    const seconds length = now.time - before.time;
    const auto rate = [&](std::uint64_t count) {
      return static_cast<double>(count) / length.count();
    };
    const std::uint64_t succeeded = now.succeeded - before.succeeded;
    return {.when = {before.time, now.time},
            .state = own.state,
            .limit = static_cast<double>(own.limit),
            .throughput = rate(succeeded),
            .latency = (now.task_time - before.task_time) / std::max<std::uint64_t>(succeeded, 1),
            .utilization = (used.busy - used_before.busy) / length,
            .others_throughput = rate(now.others - before.others),
            .swap_rate = rate(used.pages_swapped - used_before.pages_swapped)};
  }

  // Lets running tasks end, as they hold parts of the shared bottleneck.
  void dismiss() {
    for (player& one : players_) {
      one.shown().leave = true;
      one.process().signal(SIGCONT);
    }
    const steady::time_point give_up = steady::now() + 30s;
    while (!all_ended()) {
      if (steady::now() > give_up)
        throw std::runtime_error("the running tasks did not end within 30 s");
      std::this_thread::sleep_for(5ms);
    }
  }

 private:
  struct totals {
    seconds time{0};
    std::uint64_t succeeded = 0;
    seconds task_time{0};
    std::uint64_t others = 0;
  };

  void cue(player*& role, std::optional<time_span> when, std::optional<std::size_t> threads) {
    const bool on = when && when->contains(set_->now());
    if (on && role == nullptr) role = &players_.emplace_back(*set_, threads, false);
    if (!on && role != nullptr) role->shown().leave = true;
  }

  bool all_ended() {
    return std::ranges::count_if(players_, [](player& one) { return !one.process().ended(); }) == 0;
  }

  const stage_set* set_;
  resource_use first_use_ = set_->first->use();
  resource_use second_use_ = set_->second != nullptr ? set_->second->use() : resource_use();
  std::deque<player> players_;  // the measured one first
  player* competitor_ = nullptr;
  player* second_instance_ = nullptr;
  bool paused_ = false;
  totals last_;
};

}  // namespace

sample combine(const std::vector<sample>& samples, time_span when) {
  sample sum{.when = when};
  std::vector<double> limits;
  double time = 0;
  for (const sample& one : samples) {
    if (!when.contains((one.when.from + one.when.to) / 2)) continue;
    const double length = (one.when.to - one.when.from).count();
    time += length;
    limits.push_back(one.limit);
    sum.state = one.state;
    sum.throughput += length * one.throughput;
    sum.latency += length * one.throughput * one.latency;
    sum.utilization += length * one.utilization;
    sum.others_throughput += length * one.others_throughput;
    sum.swap_rate += length * one.swap_rate;
  }
  if (limits.empty()) return sum;
  std::ranges::sort(limits);
  sum.limit = limits[limits.size() / 2];
  if (sum.throughput > 0) sum.latency /= sum.throughput;
  for (double* mean : {&sum.throughput, &sum.utilization, &sum.others_throughput, &sum.swap_rate})
    *mean /= time;
  // Use is booked when it ends, so a short stretch can be charged with some of the one before.
  sum.utilization = std::min(sum.utilization, 1.0);
  return sum;
}

sample settled_in(const std::vector<sample>& samples, time_span when) {
  const sample late = combine(samples, {(when.from + when.to) / 2, when.to});
  return late.limit > 0 ? late : combine(samples, when);  // there may be only one
}

rig::rig(const plan& run)
    : first_(make_workload(run.load)),
      second_(run.change ? make_workload(run.change->to) : nullptr) {}

std::string rig::bottleneck() const {
  return first_->bottleneck() + (second_ ? ", then " + second_->bottleneck() : "");
}

std::vector<sample> rig::run(const plan& run, const std::function<bool(const sample&)>& watch) {
  const seconds every = std::min<seconds>(100ms, run.length / 4);
  const stage_set set{.run = &run, .first = first_.get(), .second = second_.get()};
  company players(set);
  std::vector<sample> samples;
  for (seconds sampled{0}; sampled < run.length;) {
    players.direct();
    const seconds due = std::min(sampled + every, run.length);
    std::this_thread::sleep_for(std::min<seconds>(due - set.now(), 10ms));
    if (set.now() < due) continue;
    samples.push_back(players.take_sample());
    sampled = samples.back().when.to;
    if (!watch(samples.back())) break;
  }
  players.dismiss();
  return samples;
}

}  // namespace flyball::workloads

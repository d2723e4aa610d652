#include <flyball/models/simulator.hpp>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <deque>
#include <functional>
#include <queue>
#include <stdexcept>
#include <string>
#include <utility>

#include "random_times.hpp"
#include "simulated_client.hpp"
#include "station_speed.hpp"
#include "support/require.hpp"

namespace flyball::models {
namespace {

using flyball::detail::require;

void check(const conditions& service) {
  validate(service.stations);
  require(service.thrash >= 0, "thrash must not be negative");
  require(service.conflict_odds >= 0, "conflict_odds must not be negative");
  require(service.quota >= 0 && service.quota_period > seconds(0),
          "a quota must not be negative and needs a period");
  require(service.bad_share >= 0 && service.bad_share <= 1, "bad_share must be from 0 to 1");
  require(service.failure_time >= seconds(0), "failure_time must not be negative");
  require(service.pause_length == seconds(0) ||
              (service.pause_length > seconds(0) && service.pause_length < service.pause_every),
          "pause_length must be shorter than pause_every");
}

void check(const job& tasks) {
  const auto ratio = [](double value) { return std::isfinite(value) && value > 0; };
  require(ratio(tasks.size), "the tasks' size must be above 0");
  require(ratio(tasks.trend) && (tasks.trend == 1 || tasks.items > 0),
          "a trend must be above 0 and needs a number of items");
  require(tasks.clump >= 1 && ratio(tasks.clump_ratio),
          "a clump needs at least 1 item and a ratio above 0");
  require(tasks.hit_share >= 0 && tasks.hit_share <= 1, "hit_share must be from 0 to 1");
  require(tasks.bad_share >= 0 && tasks.bad_share <= 1, "bad_share must be from 0 to 1");
  require(tasks.bad_time >= seconds(0) && tasks.computing_time >= seconds(0),
          "bad_time and computing_time must not be negative");
}

void check(const scenario& plan) {
  check(plan.service);
  require(plan.length > seconds(0) && plan.length < forever, "length must be positive and finite");
  require(plan.slices >= 1, "slices must be at least 1");
  for (const change& later : plan.changes) {
    check(later.service);
    require(later.at >= seconds(0), "a change must not come before the start");
    require(std::ranges::equal(later.service.stations, plan.service.stations,
                               [](const station& a, const station& b) {
                                 return a.speeds.empty() == b.speeds.empty();
                               }),
            "a change must keep the number of stations, and which are load-dependent");
  }
  for (const client& pool : plan.clients) {
    require(pool.steering != nullptr, "each client needs a policy");
    require(pool.cores >= 1, "each client needs a core");
    require(std::chrono::abs(pool.clock_error) <= std::chrono::years(1),
            "clock_error must be within a year");
    check(pool.tasks);
    for (const arrivals& input : pool.input) {
      require(input.from >= seconds(0) && input.until > input.from && input.every > seconds(0),
              "arrivals need 0 <= from < until, and a positive interval");
    }
  }
}

class engine {
 public:
  explicit engine(const scenario& plan) : plan_(plan), random_(plan.seed) {
    queues_.resize(plan.service.stations.size());
    adopt(plan.service);
    allowance_ = service_.quota;
    for (std::size_t i = 0; i < plan.changes.size(); ++i) {
      schedule(plan.changes[i].at, kind::change, i);
    }
    for (std::size_t c = 0; c < plan.clients.size(); ++c) {
      clients_.emplace_back(plan.clients[c], plan, c);
      next_look_.emplace_back(0);
      schedule(seconds(0), kind::look, c);
      for (const arrivals& input : plan.clients[c].input) {
        schedule(input.from, kind::input, inputs_.size());
        inputs_.emplace_back(c, &input);
      }
    }
  }

  simulation run() {
    simulation result;
    while (!events_.empty() && events_.top().at < plan_.length) {
      const event next = events_.top();
      events_.pop();
      now_ = next.at;
      handle(next);
      ++result.events;
    }
    for (auto& pool : clients_) result.clients.push_back(pool.finish(plan_.length));
    return result;
  }

 private:
  enum class kind : std::uint8_t {
    travel,
    refused,
    bad,
    hit,
    computed,
    served,
    look,
    input,
    change
  };

  struct event {
    seconds at;
    std::uint32_t subject;
    kind what;
    // Ties are broken fully, so that the order does not depend on the library's heap.
    friend auto operator<=>(const event&, const event&) = default;
  };

  struct task {
    std::size_t client = 0;
    detail::item content;
    std::size_t next_station = 0;
    std::size_t visits_left = 0;  // to the station before that
    seconds began{0};
    seconds unloaded{0};
    seconds work{0};
    seconds need{0};  // at a load-dependent station
  };

  template <class T>
  using min_heap = std::priority_queue<T, std::vector<T>, std::greater<>>;

  struct queue {
    min_heap<seconds> busy_until;  // of each server in use
    // Load-dependent: the first in line gets all of the station's speed.
    std::deque<std::size_t> line;
    seconds updated{0};
    seconds due{0};
  };

  void schedule(seconds at, kind what, std::size_t subject) {
    events_.push({at, static_cast<std::uint32_t>(subject), what});
  }

  void handle(const event& next) {
    const std::size_t subject = next.subject;
    switch (next.what) {
      case kind::travel: travel(subject); break;
      case kind::refused:
      case kind::bad:
      case kind::hit:
      case kind::computed: end(subject, next.what); break;
      case kind::served: leave_line(subject); break;
      case kind::look:
        if (now_ == next_look_[subject]) look(subject);
        break;
      case kind::input: feed(subject); break;
      case kind::change: adopt(plan_.changes[subject].service); break;
    }
  }

  void adopt(const conditions& service) {
    service_ = service;
    for (station& place : service_.stations) detail::random_times::normalise(place.times);
    if (service_.failure_time == seconds(0)) {
      service_.failure_time = unloaded_duration(service_.stations) / 20;
    }
  }

  void look(std::size_t client) {
    next_look_[client] = clients_[client].observe(now_);
    if (clients_[client].finished()) return;
    schedule(next_look_[client], kind::look, client);
    start_tasks(client);
  }

  void feed(std::size_t index) {
    const auto [client, input] = inputs_[index];
    const bool over = now_ >= input->until || clients_[client].finished();
    if (input->batch == 0) {
      clients_[client].set_endless(!over);
      if (!over) schedule(input->until, kind::input, index);
    } else if (!over) {
      clients_[client].supply(now_, input->batch);
      const double gap = input->poisson ? random_.draw(distribution::exponential()) : 1;
      schedule(now_ + gap * input->every, kind::input, index);
    }
    start_tasks(client);
  }

  void start_tasks(std::size_t client) {
    while (const auto next = clients_[client].try_start(now_, service_.stations.front().times)) {
      if (spare_.empty()) {
        spare_.push_back(tasks_.size());
        tasks_.emplace_back();
      }
      const std::size_t id = spare_.back();
      spare_.pop_back();
      tasks_[id] = {.client = client, .content = *next, .began = now_};
      if (next->what == detail::item::kind::computes) {
        schedule(now_ + next->time, kind::computed, id);
      } else if (next->what == detail::item::kind::hit) {
        schedule(now_ + next->time, kind::hit, id);
      } else if (next->what == detail::item::kind::fails_alone) {
        schedule(now_ + next->time, kind::bad, id);
      } else if (service_.bad_share > 0 && random_.uniform() < service_.bad_share) {
        schedule(now_ + service_.failure_time, kind::bad, id);
      } else if (!admit()) {
        schedule(now_ + service_.failure_time, kind::refused, id);
      } else {
        ++in_flight_;
        if (!move_on(id)) schedule(now_, kind::travel, id);
      }
    }
  }

  [[nodiscard]] bool admit() {
    if (service_.refuse_above > 0 && in_flight_ >= service_.refuse_above) return false;
    if (service_.quota <= 0) return true;
    const double periods = now_ / service_.quota_period;
    const double earned = service_.quota_refills ? periods - refilled_at_
                                                 : std::floor(periods) - std::floor(refilled_at_);
    allowance_ = std::min(service_.quota, allowance_ + earned * service_.quota);
    refilled_at_ = periods;
    if (allowance_ < 1) return false;
    allowance_ -= 1;
    return true;
  }

  // Sends a task to its next queue. Delays need no event of their own, so they are added on the
  // way. Returns false if the task has nowhere left to go at this very moment.
  [[nodiscard]] bool move_on(std::size_t id) {
    task& job = tasks_[id];
    seconds at = now_;
    while (job.visits_left > 0 || job.next_station < queues_.size()) {
      if (job.visits_left == 0) {
        const double visits = service_.stations[job.next_station++].visits;
        const double fraction = visits - std::floor(visits);
        job.visits_left = static_cast<std::size_t>(visits) +
                          (fraction > 0 && random_.uniform() < fraction ? 1 : 0);
        continue;
      }
      const std::size_t index = job.next_station - 1;
      const station& place = service_.stations[index];
      if (at > now_ && !detail::is_delay(place)) break;
      --job.visits_left;
      const seconds need = draw_service(job, index);
      if (!place.speeds.empty()) {
        job.need = need;
        join_line(index, id);
        return true;
      }
      at = place.servers == 0 ? at + need : serve(index, need);
    }
    if (at == now_) return false;
    schedule(at, kind::travel, id);
    return true;
  }

  [[nodiscard]] seconds draw_service(task& job, std::size_t index) {
    const station& place = service_.stations[index];
    const double drawn = index == 0 ? std::exchange(job.content.first_draw, 0) : 0;
    const seconds need =
        job.content.size * place.service_time * (drawn > 0 ? drawn : random_.draw(place.times));
    job.unloaded += need / detail::speed(place, 1);
    if (index > 0) return need;
    job.work += need;
    const std::size_t excess = in_flight_ - std::min(in_flight_, service_.thrash_above);
    return need * (1 + service_.thrash * static_cast<double>(excess));
  }

  // First come, first served: a task's departure is known as it arrives.
  [[nodiscard]] seconds serve(std::size_t index, seconds need) {
    min_heap<seconds>& busy_until = queues_[index].busy_until;
    seconds start = now_;
    while (busy_until.size() >= service_.stations[index].servers) {
      start = std::max(start, busy_until.top());
      busy_until.pop();
    }
    busy_until.push(start + need);
    return start + need;
  }

  void join_line(std::size_t index, std::size_t id) {
    queue& here = queues_[index];
    if (!here.line.empty()) {
      tasks_[here.line.front()].need -=
          (now_ - here.updated) * detail::speed(service_.stations[index], here.line.size());
    }
    here.line.push_back(id);
    plan_departure(index);
  }

  void leave_line(std::size_t index) {
    queue& here = queues_[index];
    if (here.line.empty() || now_ != here.due) return;  // overtaken by a change of speed
    const std::size_t id = here.line.front();
    here.line.pop_front();
    if (!here.line.empty()) plan_departure(index);
    travel(id);
  }

  void plan_departure(std::size_t index) {
    queue& here = queues_[index];
    here.updated = now_;
    here.due = now_ + std::max(tasks_[here.line.front()].need, seconds(0)) /
                          detail::speed(service_.stations[index], here.line.size());
    schedule(here.due, kind::served, index);
  }

  void travel(std::size_t id) {
    if (move_on(id)) return;
    if (service_.pause_length > seconds(0) && now_ >= service_.pause_every) {
      const seconds over =
          std::floor(now_ / service_.pause_every) * service_.pause_every + service_.pause_length;
      if (now_ < over) {
        schedule(over, kind::travel, id);
        return;
      }
    }
    const double odds = service_.conflict_odds * static_cast<double>(--in_flight_);
    if (tasks_[id].content.what == detail::item::kind::fails_when_served) {
      end(id, kind::bad);
    } else {
      end(id, odds > 0 && random_.uniform() < odds / (1 + odds) ? kind::refused : kind::travel);
    }
  }

  void end(std::size_t id, kind how) {
    const task job = tasks_[id];
    const seconds duration = now_ - job.began;
    detail::simulated_client& pool = clients_[job.client];
    spare_.push_back(id);
    bool urgent = false;
    switch (how) {
      case kind::travel: urgent = pool.succeed(now_, duration, job.unloaded, job.work); break;
      case kind::hit: urgent = pool.succeed(now_, duration, duration, seconds(0)); break;
      case kind::computed: urgent = pool.compute(now_, duration); break;
      default: urgent = pool.fail(now_, duration, how == kind::refused);
    }
    if (urgent) {
      look(job.client);
    } else {
      start_tasks(job.client);
    }
  }

  const scenario& plan_;
  detail::random_times random_;
  conditions service_;
  seconds now_{0};
  min_heap<event> events_;

  std::vector<queue> queues_;
  std::vector<task> tasks_;
  std::vector<std::size_t> spare_;
  std::size_t in_flight_ = 0;
  double allowance_ = 0;
  double refilled_at_ = 0;  // in quota periods

  std::vector<detail::simulated_client> clients_;
  std::vector<seconds> next_look_;
  std::vector<std::pair<std::size_t, const arrivals*>> inputs_;
};

}  // namespace

simulation simulate(const scenario& plan) {
  check(plan);
  return engine(plan).run();
}

}  // namespace flyball::models

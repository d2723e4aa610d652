// One simulated pool: its input, its policy and its books.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <utility>

#include <flyball/models/simulator.hpp>

#include "item_source.hpp"

namespace flyball::models::detail {

class simulated_client {
 public:
  simulated_client(const client& plan, const scenario& whole, std::size_t number)
      : policy_(plan.steering()),
        items_(plan.tasks, whole.seed + number),
        cores_(plan.cores),
        origin_(whole.clock_origin + std::chrono::duration_cast<moment>(plan.clock_error)),
        slice_length_(whole.length / static_cast<double>(whole.slices)),
        limit_(policy_->limit()),
        alarm_(policy_->failure_alarm()) {
    result_.slices.resize(whole.slices);
  }

  void supply(seconds now, std::size_t tasks) {
    advance(now);
    waiting_ += tasks;
  }
  void set_endless(bool open) { endless_ += open ? 1 : -1; }
  [[nodiscard]] bool finished() const { return result_.finished < forever; }

  // Starts a task if there is input and room.
  [[nodiscard]] std::optional<item> try_start(seconds now, const distribution& times) {
    if (running_ >= limit_ || now < held_until_ || (endless_ == 0 && waiting_ == 0) ||
        !items_.ready(running_)) {
      return std::nullopt;
    }
    advance(now);
    if (endless_ == 0) --waiting_;
    ++running_;
    item next = items_.next(times);
    computing_ = next.what == item::kind::computes;
    // Beyond the cores, tasks take turns.
    if (computing_) next.time *= std::max(1.0, static_cast<double>(running_) / cores());
    return next;
  }

  // The three ways to end. Each returns whether the policy wants to hear of it at once.

  [[nodiscard]] bool succeed(seconds now, seconds duration, seconds unloaded, seconds work) {
    client_totals& books = slice(now);
    ++books.succeeded;
    books.work += work;
    books.response_time += duration;
    books.unloaded_time += unloaded;
    return end(now, outcome::success, duration);
  }

  [[nodiscard]] bool compute(seconds now, seconds duration) {
    return end(now, outcome::success, duration);
  }

  [[nodiscard]] bool fail(seconds now, seconds duration, bool refused) {
    ++(refused ? slice(now).refused : slice(now).bad);
    return end(now, outcome::failure, duration);
  }

  // Shows the policy what has happened, and returns when to do so again.
  [[nodiscard]] seconds observe(seconds now) {
    advance(now);
    book_limit(now);
    seen_.elapsed = now - observed_at_;
    if (seen_.elapsed > seconds(0)) {
      policy_->observe(origin_ + std::chrono::duration_cast<moment>(now), std::exchange(seen_, {}),
                       std::exchange(shortest_, {}));
    }
    observed_at_ = now;
    limit_ = policy_->limit();
    alarm_ = policy_->failure_alarm();
    paced_ = policy_->paced();
    held_until_ = now + policy_->hold();
    return now + std::max<seconds>(policy_->interval(), std::chrono::microseconds(1));
  }

  [[nodiscard]] client_result finish(seconds now) {
    advance(now);
    book_limit(now);
    client_totals& total = result_.total;
    for (const client_totals& part : result_.slices) {
      total.succeeded += part.succeeded;
      total.refused += part.refused;
      total.bad += part.bad;
      total.work += part.work;
      total.response_time += part.response_time;
      total.unloaded_time += part.unloaded_time;
      total.mean_limit += part.mean_limit / static_cast<double>(result_.slices.size());
      total.peak_limit = std::max(total.peak_limit, part.peak_limit);
    }
    return std::move(result_);
  }

 private:
  [[nodiscard]] double cores() const { return static_cast<double>(cores_); }

  void advance(seconds now) {
    const seconds passed = now - std::exchange(advanced_to_, now);
    seen_.busy += static_cast<double>(running_) * passed;
    if (computing_) seen_.cpu += std::min(static_cast<double>(running_), cores()) * passed;
    if (!items_.exhausted()) result_.queue_time += static_cast<double>(waiting_) * passed;
  }

  bool end(seconds now, outcome result, seconds duration) {
    advance(now);
    --running_;
    seen_.record(result, duration);
    if (result == outcome::success) {
      shortest_ = seen_.succeeded == 1 ? duration : std::min(shortest_, duration);
    }
    if (running_ == 0 && items_.exhausted()) result_.finished = now;
    return paced_ || (result != outcome::success && seen_.failed >= alarm_);
  }

  [[nodiscard]] std::size_t slice_index(seconds now) const {
    return std::min(static_cast<std::size_t>(now / slice_length_), result_.slices.size() - 1);
  }
  [[nodiscard]] client_totals& slice(seconds now) { return result_.slices[slice_index(now)]; }

  void book_limit(seconds now) {
    for (std::size_t i = slice_index(observed_at_); i <= slice_index(now); ++i) {
      const double from = std::max(observed_at_ / slice_length_, static_cast<double>(i));
      const double to = std::min(now / slice_length_, static_cast<double>(i + 1));
      result_.slices[i].mean_limit += static_cast<double>(limit_) * (to - from);
      result_.slices[i].peak_limit = std::max(result_.slices[i].peak_limit, limit_);
    }
  }

  std::unique_ptr<policy> policy_;
  item_source items_;
  std::size_t cores_;
  moment origin_;
  seconds slice_length_;
  std::size_t limit_;
  std::uint64_t alarm_;
  bool paced_ = false;
  seconds held_until_{0};

  std::size_t running_ = 0;
  std::size_t waiting_ = 0;
  int endless_ = 0;
  bool computing_ = false;

  observation seen_;
  seconds shortest_{0};
  seconds observed_at_{0};
  seconds advanced_to_{0};
  client_result result_;
};

}  // namespace flyball::models::detail

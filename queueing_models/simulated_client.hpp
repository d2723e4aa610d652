// One simulated pool: its input, its policy and its books.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <utility>

#include <flyball/models/simulator.hpp>

namespace flyball::models::detail {

class simulated_client {
 public:
  simulated_client(const client& plan, const scenario& whole)
      : policy_(plan.steering()),
        origin_(whole.clock_origin),
        slice_length_(whole.length / static_cast<double>(whole.slices)),
        limit_(policy_->limit()),
        alarm_(policy_->failure_alarm()) {
    result_.slices.resize(whole.slices);
  }

  void supply(std::size_t tasks) { waiting_ += tasks; }
  void set_endless(bool open) { endless_ += open ? 1 : -1; }

  // Starts a task if there is input and room.
  [[nodiscard]] bool try_start(seconds now) {
    if (running_ >= limit_ || now < held_until_ || (endless_ == 0 && waiting_ == 0)) return false;
    advance(now);
    if (endless_ == 0) --waiting_;
    ++running_;
    return true;
  }

  void succeed(seconds now, seconds duration, seconds unloaded, seconds work) {
    end(now, outcome::success, duration);
    shortest_ = seen_.succeeded == 1 ? duration : std::min(shortest_, duration);
    client_totals& books = slice(now);
    ++books.succeeded;
    books.work += work;
    books.response_time += duration;
    books.unloaded_time += unloaded;
  }

  // Returns whether the policy wants to hear of the failures at once.
  [[nodiscard]] bool fail(seconds now, seconds duration, bool refused) {
    end(now, outcome::failure, duration);
    ++(refused ? slice(now).refused : slice(now).bad);
    return seen_.failed >= alarm_;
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
    held_until_ = now + policy_->hold();
    return now + std::max<seconds>(policy_->interval(), std::chrono::microseconds(1));
  }

  [[nodiscard]] client_result finish(seconds now) {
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
  void advance(seconds now) {
    seen_.busy += static_cast<double>(running_) * (now - advanced_to_);
    advanced_to_ = now;
  }

  void end(seconds now, outcome result, seconds duration) {
    advance(now);
    --running_;
    seen_.record(result, duration);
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
  moment origin_;
  seconds slice_length_;
  std::size_t limit_;
  std::uint64_t alarm_;
  seconds held_until_{0};

  std::size_t running_ = 0;
  std::size_t waiting_ = 0;
  int endless_ = 0;

  observation seen_;
  seconds shortest_{0};
  seconds observed_at_{0};
  seconds advanced_to_{0};
  client_result result_;
};

}  // namespace flyball::models::detail

#include "stream/attempt.hpp"

#include <functional>
#include <list>
#include <optional>
#include <set>
#include <vector>

#include <flyball/errors.hpp>

#include "resilience/restart/rules.hpp"
#include "stream/async_attempt.hpp"

namespace flyball::detail {
namespace {

// A batch is stopped with any of its leases.
class joint_stop : pinned {
 public:
  explicit joint_stop(const event& job) {
    std::set<const lease_link*> seen;
    for (const event* one = &job; one != nullptr; one = one->next_in_job) {
      if (one->lease != nullptr && seen.insert(one->lease).second)
        links_.emplace_back(one->lease->token(), [this] { source_.request_stop(); });
    }
  }
  [[nodiscard]] const std::stop_token& token() const { return token_; }

 private:
  std::stop_source source_;
  std::stop_token token_ = source_.get_token();
  std::list<std::stop_callback<std::function<void()>>> links_;
};

// For a handler that has returned. The hints of one that has failed some events are about those.
attempt_end judge_each(event& job, const task_frame& frame) {
  bool all = true;
  for (const event* one = &job; one != nullptr; one = one->next_in_job) {
    job.errors_are_own = job.errors_are_own || one->error != nullptr;
    all = all && one->error != nullptr;
  }
  if (!job.errors_are_own) return attempt_runner::judge(job, frame.result);
  if (all) this_task::fail();
  return end_of(frame.result);
}

}  // namespace

class attempt_runner::queued : public ticket {
 public:
  queued(attempt_runner& runner, event& job) : runner_(&runner), job_(&job) {}
  void operator()() const { runner_->run(*job_); }
  void cancel() const noexcept {
    runner_->owner_->count_cancelled(1);
    runner_->hand_back(*job_, attempt_end::abandoned);
  }
  [[nodiscard]] static bool spent() noexcept { return false; }
  [[nodiscard]] const attempt_runner* runner() const { return runner_; }

 private:
  attempt_runner* runner_;
  event* job_;
};

attempt_runner::attempt_runner(const stage_plan& plan, run_signals& signals)
    : plan_(&plan),
      signals_(&signals),
      owner_(&scheduler_of(*plan.workers)),
      destined_(plan.destination_of || plan.asynchronous),
      budget_(plan.retry.budget ? plan.retry.budget
                                : std::make_shared<retry_budget>(retry_budget_options{
                                      .share = 0.1, .reserve = 100, .per_second = 10})),
      stop_(signals.stop.get_token()) {}

void attempt_runner::post(event& job, priority level) {
  // The window bounds the run's share of the queue, and the coordinator must never block.
  if (destined_) {
    using enum dispatcher::entry;
    owner_->destinations().post(task(queued(*this, job)), *job.where, this,
                                level == priority::high ? urgent : exceeds);
  } else {
    owner_->post(task(queued(*this, job)), level, when_full::exceed);
  }
}

task_filter attempt_runner::own_jobs() const {
  return [this](task& one) {
    const queued* const job = one.target<queued>();
    return job != nullptr && job->runner() == this;
  };
}

void attempt_runner::recall() noexcept {
  if (destined_) {
    owner_->destinations().cancel(this);
  } else {
    owner_->cancel_queued(own_jobs());
  }
}

bool attempt_runner::run_queued(worker& self) {
  if (destined_) {
    const blocking_scope off_the_limit;
    return owner_->destinations().run_part_of(this, self);
  }
  task next = owner_->queue().extract_one(own_jobs(), self.reader());
  if (!next) return false;
  self.run_nested(next);
  return true;
}

void attempt_runner::run(event& job) noexcept {
  worker& self = *worker::current();
  self.frame().part_of = this;
  attempt_end how = attempt_end::abandoned;
  if (job.retry) job.retry->latest.began = clock::now();
  if (job.lease != nullptr) {
    job.stop = &job.lease->token();
    job.scope = job.lease->scope();
  }
  if (!signals_->halted.load(std::memory_order_relaxed) && !job.has_any_withdrawn()) {
    if (!plan_->asynchronous) {
      how = call_and_wait(job);
    } else if (async_attempt::begin(*this, job)) {
      return;
    } else {
      self.frame().result = outcome::failure;
      how = judge(job, outcome::failure);
    }
  }
  if (job.retry) job.retry->latest.ended = clock::now();
  if (how != attempt_end::abandoned) {
    self.book();
  } else {
    if (!self.frame().booked) owner_->count_cancelled(1);
    self.book_as_cancelled();
  }
  handover();
  hand_back(job, how);
}

attempt_end attempt_runner::call_and_wait(event& job) {
  std::optional<joint_stop> of_batch;
  if (job.lease != nullptr && job.next_in_job != nullptr) {
    job.stop = &of_batch.emplace(job).token();
    job.scope = worker::current()->new_scope();
  }
  return plan_->restart ? call_with_restarts(job) : call(job, stop_of(job));
}

// All on one thread, as the attempts share the event, and the tuner counts its whole time.
attempt_end attempt_runner::call_with_restarts(event& job) {
  constexpr std::size_t most_restarts = 3;
  attempt_end how = attempt_end::abandoned;
  worker& self = *worker::current();
  if (destined_) self.destined().includes_nested = true;
  const auto attempt = [&](const std::string& /*replica*/, const std::stop_token& stop) {
    job.forget_attempt();
    how = call(job, stop);
    if (how == attempt_end::abandoned) this_task::fail();
    return std::shared_ptr<void>();
  };
  const auto [begun, concluded] = restart_in_place(
      1 + most_restarts, std::make_unique<restart_rules>(plan_->restart, budget_, false), attempt,
      stop_of(job));
  job.restarts = static_cast<std::uint8_t>(std::max<std::size_t>(begun, 1) - 1);
  if (!concluded) return attempt_end::abandoned;
  self.frame().booked = true;
  self.frame().result = outcome_of(how).value_or(outcome::failure);
  return how;
}

void attempt_runner::handle(event& job, open_attempt::handle& later) {
  if (job.next_in_job == nullptr) {
    const work_item item{
        .event = &job.value(), .result = &job.result(), .error = &job.error, .later = &later};
    plan_->body->handle({&item, 1});
    return;
  }
  std::vector<work_item> items;
  for (event* one = &job; one != nullptr; one = one->next_in_job)
    items.push_back({.event = &one->value(), .result = &one->result(), .error = &one->error});
  if (!destined_) this_task::set_weight(static_cast<double>(items.size()));
  plan_->body->handle(items);
}

attempt_end attempt_runner::call(event& job, const std::stop_token& stop,
                                 open_attempt::handle later) {
  task_frame& frame = worker::current()->frame();
  frame.stop = &stop;
  if (&stop == &stop_of(job)) frame.scope = job.lease != nullptr ? job.scope : scope_;
  bool threw = false;
  try {
    handle(job, later);
  } catch (...) {
    this_task::fail();
    job.error = std::current_exception();
    threw = true;
  }
  frame.stop = nullptr;
  if (is_called_off(job, frame.heeds_stop) ||
      worker::current()->effect_of_shutdown(threw) != shutdown_effect::none) {
    return attempt_end::abandoned;
  }
  return plan_->batch && !threw ? judge_each(job, frame) : judge(job, frame.result);
}

// After an error or a lease's end, a handler that never looked at its token has done all its work.
bool attempt_runner::is_called_off(const event& job, bool heeds_stop) const {
  return signals_->is_cancelled() || owner_->stopped() ||
         (heeds_stop && stop_of(job).stop_requested()) || (job.error && means_shutdown(job.error));
}

attempt_end attempt_runner::judge(event& job, outcome result) {
  if (result != outcome::success && !job.error) job.error = std::make_exception_ptr(task_failed());
  return end_of(result);
}

void attempt_runner::hand_back(event& job, attempt_end how) noexcept {
  job.ended = how;
  signals_->post->deliver(job);
}

}  // namespace flyball::detail

#include "stream/attempt.hpp"

#include <vector>

#include <flyball/errors.hpp>

#include "resilience/restart/rules.hpp"
#include "stream/async_attempt.hpp"

namespace flyball::detail {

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
  if (!signals_->halted.load(std::memory_order_relaxed)) {
    if (!plan_->asynchronous) {
      how = plan_->restart ? call_with_restarts(job) : call(job, stop_);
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
      stop_);
  job.restarts = static_cast<std::uint8_t>(std::max<std::size_t>(begun, 1) - 1);
  if (!concluded) return attempt_end::abandoned;
  self.frame().booked = true;
  self.frame().result = outcome_of(how).value_or(outcome::failure);
  return how;
}

attempt_end attempt_runner::call(event& job, const std::stop_token& stop,
                                 open_attempt::handle later) {
  task_frame& frame = worker::current()->frame();
  frame.stop = &stop;
  if (&stop == &stop_) frame.scope = scope_;
  try {
    if (job.next_in_job == nullptr) {
      const work_item item{.event = &job.value(), .result = &job.result(), .later = &later};
      plan_->body->handle({&item, 1});
    } else {
      std::vector<work_item> items;
      for (event* one = &job; one != nullptr; one = one->next_in_job) {
        items.push_back({.event = &one->value(), .result = &one->result()});
      }
      if (!destined_) this_task::set_weight(static_cast<double>(items.size()));
      plan_->body->handle(items);
    }
  } catch (...) {
    this_task::fail();
    job.error = std::current_exception();
  }
  frame.stop = nullptr;
  if (is_called_off(frame.heeds_stop, job.error) ||
      worker::current()->effect_of_shutdown(job.error != nullptr) != shutdown_effect::none) {
    return attempt_end::abandoned;
  }
  return judge(job, frame.result);
}

// After an error, a handler that never looked at its token has done all its work.
bool attempt_runner::is_called_off(bool heeds_stop, const std::exception_ptr& error) const {
  return signals_->is_cancelled() || owner_->stopped() || (heeds_stop && stop_.stop_requested()) ||
         (error && means_shutdown(error));
}

attempt_end attempt_runner::judge(event& job, outcome result) {
  if (result == outcome::success) return attempt_end::succeeded;
  if (!job.error) job.error = std::make_exception_ptr(task_failed());
  if (result == outcome::overloaded) return attempt_end::overloaded;
  return result == outcome::bad_item ? attempt_end::bad_item : attempt_end::failed;
}

void attempt_runner::hand_back(event& job, attempt_end how) noexcept {
  job.ended = how;
  signals_->post->deliver(job);
}

}  // namespace flyball::detail

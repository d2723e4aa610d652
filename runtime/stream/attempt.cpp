#include "stream/attempt.hpp"

#include <vector>

#include <flyball/errors.hpp>

#include "resilience/restart/rules.hpp"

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
      budget_(plan.retry.budget ? plan.retry.budget
                                : std::make_shared<retry_budget>(retry_budget_options{
                                      .share = 0.1, .reserve = 100, .per_second = 10})),
      stop_(signals.stop.get_token()) {}

void attempt_runner::post(event& job, priority level) {
  // The window bounds the run's share of the queue, and the coordinator must never block.
  owner_->post(task(queued(*this, job)), level, when_full::exceed);
}

task_filter attempt_runner::own_jobs() const {
  return [this](task& one) {
    const queued* const job = one.target<queued>();
    return job != nullptr && job->runner() == this;
  };
}

void attempt_runner::recall() noexcept { owner_->cancel_queued(own_jobs()); }

bool attempt_runner::run_queued(worker& self) {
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
  if (!signals_->halted.load(std::memory_order_relaxed))
    how = plan_->restart ? call_with_restarts(job) : call(job, stop_);
  if (job.retry) job.retry->latest.ended = clock::now();
  if (how != attempt_end::abandoned) {
    self.book();
  } else if (!std::exchange(self.frame().booked, true)) {
    owner_->count_cancelled(1);
  }
  handover();
  hand_back(job, how);
}

// All on one thread, as the attempts share the event, and the tuner counts its whole time.
attempt_end attempt_runner::call_with_restarts(event& job) {
  constexpr std::size_t most_restarts = 3;
  attempt_end how = attempt_end::abandoned;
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
  worker::current()->frame().booked = true;
  return how;
}

attempt_end attempt_runner::call(event& job, const std::stop_token& stop) {
  task_frame& frame = worker::current()->frame();
  frame.stop = &stop;
  if (&stop == &stop_) frame.scope = scope_;
  try {
    if (job.next_in_job == nullptr) {
      const work_item item{.event = &job.value(), .result = &job.result()};
      plan_->body->handle({&item, 1});
    } else {
      std::vector<work_item> items;
      for (event* one = &job; one != nullptr; one = one->next_in_job) {
        items.push_back({.event = &one->value(), .result = &one->result()});
      }
      frame.weight = static_cast<double>(items.size());
      plan_->body->handle(items);
    }
  } catch (...) {
    this_task::fail();
    job.error = std::current_exception();
  }
  frame.stop = nullptr;
  // After an error, a handler that never looked at its token has done all its work.
  if (signals_->is_cancelled() || owner_->stopped() ||
      (frame.heeds_stop && stop_.stop_requested()) ||
      worker::current()->effect_of_shutdown(job.error != nullptr) != shutdown_effect::none ||
      (job.error && means_shutdown(job.error))) {
    return attempt_end::abandoned;
  }
  if (frame.result == outcome::success) return attempt_end::succeeded;
  if (!job.error) job.error = std::make_exception_ptr(task_failed());
  if (frame.result == outcome::overloaded) return attempt_end::overloaded;
  return frame.result == outcome::bad_item ? attempt_end::bad_item : attempt_end::failed;
}

void attempt_runner::hand_back(event& job, attempt_end how) noexcept {
  job.ended = how;
  signals_->post->deliver(job);
}

}  // namespace flyball::detail

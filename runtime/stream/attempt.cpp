#include "stream/attempt.hpp"

#include <vector>

#include <flyball/errors.hpp>

#include "stream/restart_watch.hpp"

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
      cancelled_(signals.cancelled.get_token()) {}

void attempt_runner::post(event& job, priority level) {
  // The window bounds the run's share of the queue, and the coordinator must never block.
  owner_->post(task(queued(*this, job)), level, when_full::exceed);
}

void attempt_runner::run(event& job) noexcept {
  worker& self = *worker::current();
  if (signals_->halted.load(std::memory_order_relaxed)) {
    self.frame().booked = true;
    owner_->count_cancelled(1);
    hand_back(job, attempt_end::abandoned);
    return;
  }
  if (plan_->restart) {
    call_with_restarts(job);
  } else {
    call(job, cancelled_);
  }
  const bool succeeded = self.frame().result == outcome::success;
  if (!succeeded && !job.error) job.error = std::make_exception_ptr(task_failed());
  self.book();
  if (cancelled_.stop_requested()) {
    hand_back(job, attempt_end::abandoned);
  } else {
    hand_back(job, succeeded ? attempt_end::succeeded : attempt_end::failed);
  }
}

// All in one task, so that the tuner counts one outcome for the event, and its whole time.
void attempt_runner::call_with_restarts(event& job) {
  constexpr std::uint8_t most_restarts = 3;
  task_frame& frame = worker::current()->frame();
  for (;; ++job.restarts) {
    const auto watch = std::make_shared<restart_watch>(*owner_, *plan_->restart, *budget_);
    if (job.restarts < most_restarts) watch->arm();
    {
      const std::stop_callback pass_on(cancelled_, [&] { watch->stop().request_stop(); });
      call(job, watch->stop().get_token());
    }
    const bool cut = watch->end(frame.result == outcome::success && !cancelled_.stop_requested());
    if (!cut || cancelled_.stop_requested()) return;
    frame.result = outcome::success;
    job.error = nullptr;
    for (event* one = &job; one != nullptr; one = one->next_in_job) one->result().reset();
  }
}

void attempt_runner::call(event& job, const std::stop_token& stop) {
  task_frame& frame = worker::current()->frame();
  frame.stop = &stop;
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
}

void attempt_runner::hand_back(event& job, attempt_end how) noexcept {
  job.ended = how;
  signals_->post->deliver(job);
}

}  // namespace flyball::detail

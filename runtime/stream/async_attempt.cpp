#include "stream/async_attempt.hpp"

#include <cmath>
#include <new>
#include <utility>

#include <flyball/errors.hpp>

namespace flyball::detail {

bool async_attempt::begin(attempt_runner& runner, event& job) noexcept {
  worker& self = *worker::current();
  destined_run& run = self.destined();
  auto* const attempt = new (std::nothrow) async_attempt(runner, job, *run.slot);
  if (attempt == nullptr) return false;
  runner.owner().destinations().detach(run, attempt->slot_);
  self.frame().booked = true;
  attempt->of_handler_ = runner.call(job, runner.stop_of(job), handle(attempt));
  attempt->handler_heeds_stop_ = self.frame().heeds_stop;
  run.slot = nullptr;
  attempt->release();
  return true;
}

void async_attempt::set_outcome(outcome how, std::exception_ptr error) noexcept {
  of_completion_ = how;
  error_ = std::move(error);
}

void async_attempt::hold(seconds retry_after) noexcept {
  runner_->owner().destinations().hold(slot_, retry_after);
}

void async_attempt::set_weight(double weight) noexcept {
  if (std::isfinite(weight) && weight >= 0) runner_->owner().destinations().reweigh(slot_, weight);
}

std::stop_token async_attempt::stop_token() noexcept {
  heeds_stop_ = true;
  return runner_->stop_of(*job_);
}

// A handler that has failed has most likely dropped its completion, so its error comes first.
attempt_end async_attempt::verdict() {
  if (of_handler_ != attempt_end::succeeded) return of_handler_;
  job_->error = std::move(error_);
  return runner_->is_called_off(*job_, heeds_stop_ || handler_heeds_stop_)
             ? attempt_end::abandoned
             : attempt_runner::judge(*job_, of_completion_);
}

void async_attempt::release() noexcept {
  if (holders_.fetch_sub(1, std::memory_order_acq_rel) > 1) return;
  const attempt_end how = verdict();
  attempt_runner& runner = *runner_;
  event& job = *job_;
  runner.owner().destinations().finish(slot_, outcome_of(how));
  delete this;
  if (job.retry) job.retry->latest.ended = clock::now();
  handover();
  runner.hand_back(job, how);
}

}  // namespace flyball::detail

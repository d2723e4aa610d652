// An attempt whose handler finishes later. It has two holders, the handler's task and the
// completion, and ends when the second lets go. Until then it keeps its destination's slot.
#pragma once

#include <atomic>
#include <exception>

#include <flyball/detail/stream_core.hpp>

#include "stream/attempt.hpp"

namespace flyball::detail {

class async_attempt final : public open_attempt {
 public:
  // On the worker, as the job's task. Returns false if there is no memory for it.
  [[nodiscard]] static bool begin(attempt_runner& runner, event& job) noexcept;

  async_attempt(attempt_runner& runner, event& job, const destination_slot& slot)
      : runner_(&runner), job_(&job), slot_(slot) {}

  [[nodiscard]] box& result() noexcept override { return job_->result(); }
  void set_outcome(outcome how, std::exception_ptr error) noexcept override;
  void hold(seconds retry_after) noexcept override;
  void set_weight(double weight) noexcept override;
  [[nodiscard]] std::stop_token stop_token() noexcept override;
  void release() noexcept override;

 private:
  [[nodiscard]] attempt_end verdict();

  attempt_runner* runner_;
  event* job_;
  destination_slot slot_;  // under the dispatcher's mutex
  std::atomic<int> holders_{2};

  attempt_end of_handler_ = attempt_end::succeeded;
  bool handler_heeds_stop_ = false;

  outcome of_completion_ = outcome::failure;
  std::exception_ptr error_;
  bool heeds_stop_ = false;
};

}  // namespace flyball::detail

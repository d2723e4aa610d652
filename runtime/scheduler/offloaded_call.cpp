#include <flyball/detail/offloaded_call.hpp>

#include <utility>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

struct offloaded_call::entry : ticket {
  entry(std::shared_ptr<offloaded_call> whose, scheduler& pool)
      : call(std::move(whose)), owner(&pool) {}

  void operator()() const {
    worker& self = *worker::current();
    if (call->claim()) {
      call->run(self);
    } else {
      self.skip_ticket();
    }
  }
  void cancel() const noexcept {
    if (!call->claim()) return;
    owner->count_cancelled(1);
    call->finish(std::make_exception_ptr(cancelled_by_shutdown()));
  }
  [[nodiscard]] bool spent() const noexcept { return call->claimed_; }

  std::shared_ptr<offloaded_call> call;
  scheduler* owner;
};

void offloaded_call::start(pool& workers) noexcept {
  std::function<void()> call_off;
  try {
    if (stop_.stop_requested()) throw task_cancelled();
    scheduler& owner = scheduler_of(workers);
    owner_ = owner.weak_from_this();
    call_off = [weak = weak_from_this()] {
      if (const auto self = weak.lock()) self->cancel();
    };
    owner.post(task(entry(shared_from_this(), owner)), priority::normal, when_full::exceed);
  } catch (...) {
    claimed_ = true;
    finish(std::current_exception());
    return;
  }
  on_stop_.emplace(stop_.get_token(), std::move(call_off));
}

void offloaded_call::cancel() noexcept {
  const std::shared_ptr<scheduler> owner = owner_.lock();
  if (!owner || !claim()) return;
  owner->count_cancelled(1);
  owner->queue().count_spent(1);
  handover();
  const pool_entry present(*owner->errors());
  finish(std::make_exception_ptr(task_cancelled()));
  owner->tidy();
}

void offloaded_call::run(worker& self) {
  const std::stop_token own = stop_.get_token();
  std::exception_ptr error;
  self.frame().stop = &own;
  try {
    const std::stop_callback with_pool(self.owner().unshared_stop_token(),
                                       [this] { stop_.request_stop(); });
    compute();
  } catch (...) {
    static_cast<void>(self.fail_by_exception());
    error = std::current_exception();
  }
  self.frame().stop = nullptr;
  self.book();
  finish(std::move(error));
}

}  // namespace flyball::detail

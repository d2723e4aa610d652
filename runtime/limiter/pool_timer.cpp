// A pool as a limiter's timer. It uses the timer thread and background jobs, so the queue, the
// limit and the tuner neither delay it nor see it.
#include <functional>
#include <memory>
#include <utility>

#include <flyball/limiter.hpp>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {
namespace {

class limiter_alarm final : public alarm {
 public:
  limiter_alarm(scheduler& owner, std::function<void()> wake)
      : owner_(&owner), wake_(std::move(wake)) {}

  // A callback may wait for anything, also for the timer.
  void ring() noexcept override {
    owner_->background().send(task(std::move(wake_)), background_kind::waiting);
  }

 private:
  scheduler* owner_;
  std::function<void()> wake_;
};

}  // namespace

limiter_timer::limiter_timer(pool& keeper)
    : set([owner = scheduler_of(keeper).shared_from_this()](seconds delay,
                                                            std::function<void()> wake) {
        owner->require_same_process();
        owner->timers().set(std::make_shared<limiter_alarm>(*owner, std::move(wake)),
                            later_by(clock::now(), delay));
      }) {}

}  // namespace flyball::detail

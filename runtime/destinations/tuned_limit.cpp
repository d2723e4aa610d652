#include "destinations/tuned_limit.hpp"

#include <algorithm>
#include <chrono>
#include <utility>

namespace flyball::detail {

void running_books::set_running(std::size_t running, clock::time_point now) {
  const seconds passed = now - std::min(now, std::exchange(counted_until_, now));
  seen_.elapsed += passed;
  seen_.busy += static_cast<double>(std::exchange(running_, running)) * passed;
}

observation running_books::take(clock::time_point now) {
  set_running(running_, now);
  return std::exchange(seen_, {});
}

tuned_limit::tuned_limit(controller_options options, moment wall_offset)
    : control_(std::move(options)), wall_offset_(wall_offset) {}

// A refusal can take microseconds, so the controller hears of it before anything else starts.
void tuned_limit::record(outcome result, seconds duration, double weight, clock::time_point now) {
  observation& seen = books_.seen();
  seen.record(result, duration, weight);
  if (result == outcome::overloaded || seen.failed >= control_.failure_alarm() || control_.paced())
    next_look_ = now;
}

void tuned_limit::hold(seconds retry_after, clock::time_point now) {
  asked_until_ =
      std::max(asked_until_, later_by(now, std::min<seconds>(retry_after, std::chrono::hours(1))));
  is_newly_asked_ = true;
  held_until_ = std::max(held_until_, asked_until_);
  next_look_ = now;
}

void tuned_limit::look_if_due(clock::time_point now) {
  if (now < next_look_) return;
  books_.set_running(books_.running(), now);
  if (books_.seen().elapsed <= seconds(0)) {
    next_look_ = now + clock::duration(1);
    return;
  }
  observation seen = books_.take(now);
  if (std::exchange(is_newly_asked_, false) && asked_until_ > now)
    seen.retry_after = asked_until_ - now;
  const std::size_t old_limit = control_.limit();
  const bool was_backing_off = control_.backing_off();
  control_.observe(now.time_since_epoch() + wall_offset_, seen);
  const bool lowered =
      !was_backing_off || control_.limit() < old_limit || control_.hold() > seconds(0);
  overshoots_->add(now, seen, control_.backing_off() && lowered);
  next_look_ = later_by(now, control_.interval());
  held_until_ = std::max(asked_until_, later_by(now, control_.hold()));
}

}  // namespace flyball::detail

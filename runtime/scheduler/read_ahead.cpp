#include "scheduler/read_ahead.hpp"

#include <algorithm>
#include <utility>

#include "scheduler/group_state.hpp"
#include "scheduler/waiting.hpp"

namespace flyball::detail {

void read_ahead::admit() {
  constexpr double kept_each_wait = 63.0 / 64;
  const std::uint64_t left = left_.load();
  longest_stride_ =
      std::max(longest_stride_, static_cast<double>(left - std::exchange(left_before_, left)));
  const auto stride = static_cast<std::uint64_t>(longest_stride_);
  const std::uint64_t limit = group_->owner().workers().count().slots();
  const std::uint64_t allowed = 2 * std::max({limit, stride, std::uint64_t{2}});
  if (admitted_ - left >= allowed) {
    longest_stride_ *= kept_each_wait;
    wake_at_ = admitted_ - (allowed - allowed / 4);
    await(group_->owner(), *this);
  }
  ++admitted_;
}

// Sequentially consistent: the reader sets wake_at_ and then reads left_.
void read_ahead::leave() noexcept {
  if (++left_ != wake_at_.load()) return;
  const std::lock_guard guard(mutex_);
  room_.notify_one();
}

const void* read_ahead::identity() const { return group_->identity(); }
bool read_ahead::has_unstarted() { return group_->has_unstarted(); }
void read_ahead::cut_off() noexcept { group_->cut_off(); }

bool read_ahead::run_unstarted(worker& self) {
  helping_ = true;
  const bool ran = group_->run_unstarted(self);
  helping_ = false;
  return ran;
}

// Only the reader posts items, so none can come for it to help with.
void read_ahead::sleep_until(clock::time_point deadline, bool /*helping*/) {
  std::unique_lock guard(mutex_);
  room_.wait_until(guard, deadline, [this] { return over(); });
}

}  // namespace flyball::detail

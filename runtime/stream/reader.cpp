#include "stream/reader.hpp"

#include <pthread.h>

#include <algorithm>
#include <chrono>
#include <utility>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

source_reader::source_reader(intake& input, mailbox& post)
    : input_(&input),
      post_(&post),
      callers_pool_(worker::current() != nullptr ? worker::current()->owner().errors() : nullptr),
      thread_([this](const std::stop_token& leave) { serve(leave); }) {}

void source_reader::ask(std::size_t most) { ask_to_skip(most, 0); }

void source_reader::ask_to_skip(std::size_t count, std::size_t at_a_time) {
  busy_ = true;
  {
    const std::lock_guard guard(mutex_);
    wanted_ = count;
    skip_size_ = at_a_time > 0 ? std::max(skip_size_, at_a_time) : 0;
  }
  asked_.notify_one();
}

std::optional<source_reader::answer> source_reader::collect() {
  if (!answered_.load(std::memory_order_acquire)) return std::nullopt;
  answered_.store(false, std::memory_order_relaxed);
  busy_ = false;
  return std::exchange(answer_, {});
}

void source_reader::serve(const std::stop_token& leave) {
  pthread_setname_np(pthread_self(), "flyball-source");
  std::optional<pool_entry> present;
  if (callers_pool_) present.emplace(*callers_pool_);
  const std::stop_callback unblock(leave, [this] { interrupt(); });
  for (;;) {
    std::unique_lock guard(mutex_);
    if (!asked_.wait(guard, leave, [this] { return wanted_ > 0; })) return;
    const std::size_t wanted = std::exchange(wanted_, 0);
    guard.unlock();
    if (skip_size_ > 0) {
      skip(wanted);
    } else {
      fetch(wanted);
    }
    answered_.store(true, std::memory_order_release);  // partner: the load in collect()
    post_->ring();
  }
}

void source_reader::fetch(std::size_t most) {
  answer_.asked = most;
  const clock::time_point began = clock::now();
  try {
    answer_.more = input_->fetch(most, interrupt_.get_token());
  } catch (...) {
    answer_.error = std::current_exception();
  }
  answer_.took = clock::now() - began;
}

// Events may be large, so fetches grow only while their time is that of a round trip.
void source_reader::skip(std::size_t count) {
  constexpr seconds round_trip = std::chrono::microseconds(100);
  for (int slow_in_a_row = 0;;) {
    fetch(std::min(count, skip_size_));
    const std::size_t got = input_->size();
    if (got == 0 || got >= count || !answer_.more || answer_.error || interrupt_.stop_requested())
      return;
    count -= got;
    dropped_ += got;
    // A single slow one may have lost its processor.
    slow_in_a_row = answer_.took > round_trip && got == skip_size_ ? slow_in_a_row + 1 : 0;
    if (slow_in_a_row < 3) continue;
    slow_in_a_row = 0;
    const seconds each = answer_.took / static_cast<double>(got);
    if (skip_time_ && 3 * each > 2 * *skip_time_) continue;
    skip_time_ = each;
    skip_size_ *= 2;
  }
}

}  // namespace flyball::detail

#include "stream/reader.hpp"

#include <pthread.h>

#include <utility>

namespace flyball::detail {

source_reader::source_reader(intake& input, mailbox& post)
    : input_(&input),
      post_(&post),
      thread_([this](const std::stop_token& leave) { serve(leave); }) {}

void source_reader::ask(std::size_t most) {
  busy_ = true;
  {
    const std::lock_guard guard(mutex_);
    wanted_ = most;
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
  const std::stop_callback unblock(leave, [this] { interrupt(); });
  for (;;) {
    std::unique_lock guard(mutex_);
    if (!asked_.wait(guard, leave, [this] { return wanted_ > 0; })) return;
    answer_.asked = std::exchange(wanted_, 0);
    guard.unlock();

    const clock::time_point began = clock::now();
    try {
      answer_.more = input_->fetch(answer_.asked, interrupt_.get_token());
    } catch (...) {
      answer_.error = std::current_exception();
    }
    answer_.took = clock::now() - began;
    answered_.store(true, std::memory_order_release);  // partner: the load in collect()
    post_->ring();
  }
}

}  // namespace flyball::detail

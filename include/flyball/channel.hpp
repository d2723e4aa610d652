// A source that other threads push events into.
//
//   flyball::channel<order> orders;
//   std::jthread feeder([&] { while (auto next = receive()) orders.push(*next); orders.close(); });
//   flyball::from(orders).map(pool, ship).run();
//
// All calls are thread-safe. The end of a run closes the channel, so no producer is left blocked;
// fetch() still returns what the run did not take.
#pragma once

#include <algorithm>
#include <concepts>
#include <condition_variable>
#include <cstddef>
#include <deque>
#include <mutex>
#include <stdexcept>
#include <stop_token>
#include <utility>
#include <vector>

#include <flyball/source.hpp>

namespace flyball {

template <class T>
class channel final : public source<T> {
 public:
  explicit channel(std::size_t capacity = 1024) : capacity_(capacity) {
    if (capacity == 0) throw std::invalid_argument("flyball: a channel's capacity must be above 0");
  }

  // Blocks while the channel is full. Returns false if it is closed, and then has not moved from
  // `event`.
  template <std::convertible_to<T> Event = T>
  bool push(Event&& event) {
    std::unique_lock guard(mutex_);
    room_.wait(guard, [this] { return closed_ || events_.size() < capacity_; });
    return append(std::forward<Event>(event));
  }

  // The same, but returns false rather than block.
  template <std::convertible_to<T> Event = T>
  [[nodiscard]] bool try_push(Event&& event) {
    const std::lock_guard guard(mutex_);
    return events_.size() < capacity_ && append(std::forward<Event>(event));
  }

  // The stream ends after the events already pushed.
  void close() {
    const std::lock_guard guard(mutex_);
    closed_ = true;
    room_.notify_all();
    filled_.notify_all();
  }

  bool fetch(std::vector<T>& into, std::size_t most, std::stop_token stop) override {
    std::unique_lock guard(mutex_);
    filled_.wait(guard, stop, [this] { return closed_ || !events_.empty(); });
    for (std::size_t left = std::min(most, events_.size()); left > 0; --left) {
      into.push_back(std::move(events_.front()));
      events_.pop_front();
    }
    room_.notify_all();
    return !closed_ || !events_.empty();
  }

  void finish() override { close(); }

 private:
  template <class Event>
  bool append(Event&& event) {
    if (closed_) return false;
    events_.emplace_back(std::forward<Event>(event));
    if (events_.size() == 1) filled_.notify_all();
    return true;
  }

  std::size_t capacity_;
  std::mutex mutex_;
  std::condition_variable room_;
  std::condition_variable_any filled_;
  std::deque<T> events_;
  bool closed_ = false;
};

}  // namespace flyball

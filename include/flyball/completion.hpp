// How the handler of stream::map_async() ends an attempt, from any thread and at any later time.
//
//   .map_async<page>(pool, [&](url& where, flyball::completion<page> done) {
//     client.get(where, [done = std::move(done)](page got) mutable { done.succeed(got); });
//   })
//
// The event stays valid until the attempt has ended. Only the first call that ends it counts, and
// one completion is for one thread at a time.
#pragma once

#include <exception>
#include <memory>
#include <stop_token>
#include <type_traits>
#include <utility>
#include <variant>

#include <flyball/detail/stream_core.hpp>
#include <flyball/observation.hpp>
#include <flyball/time.hpp>

namespace flyball {

// One that is destroyed without having been called counts as a failure, with task_failed.
template <class T = void>
class completion {
 public:
  using result = std::conditional_t<std::is_void_v<T>, std::monostate, T>;

  completion() = default;
  explicit completion(detail::open_attempt::handle attempt) : attempt_(std::move(attempt)) {}

  // Whether it has yet to be called.
  explicit operator bool() const { return attempt_ != nullptr; }

  void succeed() noexcept
    requires std::is_void_v<T>
  {
    keep(std::monostate());
  }
  void succeed(result value) noexcept
    requires(!std::is_void_v<T>)
  {
    keep(std::move(value));
  }

  // See this_task for the meaning of these. Without an error, the event's is task_failed.
  void fail(std::exception_ptr error = nullptr) noexcept { end(outcome::failure, error); }
  void bad_item(std::exception_ptr error = nullptr) noexcept { end(outcome::bad_item, error); }
  void overloaded(seconds retry_after = seconds(0), std::exception_ptr error = nullptr) noexcept {
    if (attempt_) attempt_->hold(retry_after);
    end(outcome::overloaded, error);
  }
  void set_weight(double weight) noexcept {
    if (attempt_) attempt_->set_weight(weight);
  }

  // Stop is requested when the run is cancelled or has met an error. It still waits for this
  // completion to be called or destroyed.
  [[nodiscard]] std::stop_token stop_token() const noexcept {
    return attempt_ ? attempt_->stop_token() : std::stop_token();
  }

 private:
  void keep(result&& value) noexcept {
    std::exception_ptr error;
    try {
      if (attempt_) attempt_->result().template fill<result>(std::move(value));
    } catch (...) {
      error = std::current_exception();
    }
    end(error ? outcome::failure : outcome::success, error);
  }
  void end(outcome how, std::exception_ptr& error) noexcept {
    if (attempt_) attempt_->set_outcome(how, std::move(error));
    attempt_.reset();
  }

  detail::open_attempt::handle attempt_;
};

}  // namespace flyball

// What a future and its task share.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <type_traits>
#include <utility>
#include <variant>

#include <flyball/detail/task.hpp>
#include <flyball/time.hpp>

namespace flyball::detail {

class scheduler;
class error_box;

// Saturates instead of overflowing, so that "forever" can be spelt hours::max().
[[nodiscard]] std::chrono::steady_clock::time_point deadline_after(seconds timeout);

template <class Clock, class Duration>
[[nodiscard]] seconds time_until(std::chrono::time_point<Clock, Duration> deadline) {
  return seconds(deadline.time_since_epoch()) - seconds(Clock::now().time_since_epoch());
}

class future_core {
 public:
  explicit future_core(scheduler& owner);
  future_core(const future_core&) = delete;
  future_core(future_core&&) = delete;
  future_core& operator=(const future_core&) = delete;
  future_core& operator=(future_core&&) = delete;
  virtual ~future_core() = default;

  // The queue and a waiting task both try to run it; whichever claims it first does.
  void run();
  bool cancel() noexcept;
  // As run(), from any thread, for a result that other tasks have already worked out.
  void settle(const std::shared_ptr<error_box>& errors) noexcept {
    if (claimed_.exchange(true, std::memory_order_acq_rel)) return;
    try {
      compute();
    } catch (...) {
      error_ = std::current_exception();
      errors_ = errors;
    }
    finish();
  }
  [[nodiscard]] bool claimed() const { return claimed_.load(std::memory_order_relaxed); }

  [[nodiscard]] bool ready() const { return (flags_.load(std::memory_order_acquire) & done) != 0; }
  [[nodiscard]] bool cancelled() const { return ready() && cancelled_; }
  void wait();
  [[nodiscard]] bool wait_for(seconds timeout);
  // After wait(): throws the error, if there is one.
  void deliver();
  // The future is gone. An error that it has not delivered goes to the pool.
  void abandon() noexcept;

 private:
  static constexpr unsigned done = 1;
  static constexpr unsigned awaited = 2;
  static constexpr unsigned abandoned = 4;

  virtual void compute() = 0;
  virtual void drop_body() noexcept = 0;
  void finish() noexcept;
  void report_lost_error() noexcept;

  const scheduler* owner_;  // only compared: the pool may be gone
  std::weak_ptr<scheduler> pool_;
  std::uint32_t process_;
  std::atomic<bool> claimed_{false};
  bool cancelled_ = false;
  std::atomic<unsigned> flags_{0};
  std::exception_ptr error_;
  std::shared_ptr<error_box> errors_;  // set with an error
  std::mutex mutex_;
  std::condition_variable finished_;
};

template <class T>
class future_state : public future_core {
 public:
  using future_core::future_core;

  T take() {
    if constexpr (std::is_lvalue_reference_v<T>) {
      return value_.value().get();
    } else if constexpr (!std::is_void_v<T>) {
      return std::move(value_.value());
    }
  }

 protected:
  template <class F>
  void compute_with(F& body) {
    if constexpr (std::is_void_v<T>) {
      call_body(body);
    } else {
      value_.emplace(call_body(body));
    }
  }

 private:
  using stored =
      std::conditional_t<std::is_void_v<T>, std::monostate,
                         std::conditional_t<std::is_lvalue_reference_v<T>,
                                            std::reference_wrapper<std::remove_reference_t<T>>,
                                            std::remove_cvref_t<T>>>;
  std::optional<stored> value_;
};

// An rvalue reference would dangle, so it is kept as a value.
template <class F>
using future_result = std::conditional_t<std::is_lvalue_reference_v<body_result<F>>, body_result<F>,
                                         std::remove_cvref_t<body_result<F>>>;

template <class F>
class future_task final : public future_state<future_result<F>> {
 public:
  future_task(scheduler& owner, F body)
      : future_state<future_result<F>>(owner), body_(std::move(body)) {}

 private:
  void compute() override { this->compute_with(body_.value()); }
  void drop_body() noexcept override { body_.reset(); }

  std::optional<F> body_;
};

class future_ticket : public ticket {
 public:
  explicit future_ticket(std::shared_ptr<future_core> core) : core_(std::move(core)) {}
  void operator()() const { core_->run(); }
  void cancel() const noexcept { core_->cancel(); }
  [[nodiscard]] bool spent() const noexcept { return core_->claimed(); }

 private:
  std::shared_ptr<future_core> core_;
};

}  // namespace flyball::detail

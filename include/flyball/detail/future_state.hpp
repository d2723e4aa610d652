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
#include <stop_token>
#include <type_traits>
#include <utility>
#include <variant>

#include <flyball/detail/awaited.hpp>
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

class future_core : public awaited {
 public:
  // Whether a ticket in the queue stands for its work, or a race of attempts settles it.
  enum class origin : std::uint8_t { ticket, race };

  future_core(scheduler& owner, origin from);

  // The ticket, a waiting task and a cancel all try to claim it, and the first has its way.
  void run();
  bool run_unstarted(worker& self) override;
  bool cancel() noexcept { return cancel_as(fate::cancelled); }
  void cut_off() noexcept final { cancel_as(fate::cut_off); }
  [[nodiscard]] bool claimed() const { return claimed_.load(std::memory_order_relaxed); }

  // For a race, from any thread. An error that nobody collects goes to `errors`, if given.
  void settle(const std::shared_ptr<error_box>& errors, shutdown_effect effect) noexcept;
  // Whether an attempt is waiting for a thread.
  void offer_attempt(bool offered) noexcept;

  [[nodiscard]] bool ready() const { return (flags_.load(std::memory_order_acquire) & done) != 0; }
  [[nodiscard]] bool cancelled() const { return ready() && fate_ >= fate::cancelled; }
  void wait();
  [[nodiscard]] bool wait_for(seconds timeout);
  // After wait(): throws the error, if there is one.
  void deliver();
  // The future is gone. An error that it has not delivered goes to the pool.
  void abandon() noexcept;

  [[nodiscard]] bool over() const final { return ready(); }
  [[nodiscard]] bool has_unstarted() final;
  void sleep_until(std::chrono::steady_clock::time_point deadline, bool helping) final;

 private:
  enum class fate : std::uint8_t { ran, cancelled, cut_off };
  struct bell {
    std::mutex mutex;
    std::condition_variable changed;
  };
  static constexpr unsigned done = 1;
  static constexpr unsigned has_sleeper = 2;
  static constexpr unsigned abandoned = 4;
  static constexpr unsigned on_offer = 8;

  virtual void compute() = 0;
  virtual void drop_body() noexcept = 0;
  [[nodiscard]] bool claim() { return !claimed_.exchange(true, std::memory_order_acq_rel); }
  void execute(worker& self);
  void compute_as_task(worker& self) noexcept;
  [[nodiscard]] bool runs_in_place();
  [[nodiscard]] bool is_in_scope_of(const worker* self) const;
  [[nodiscard]] bool is_dropped_by_cancel() const;
  bool cancel_as(fate how) noexcept;
  void finish() noexcept;
  void wake_sleeper();
  void report_lost_error() noexcept;

  const scheduler* owner_;  // only compared: the pool may be gone
  std::weak_ptr<scheduler> pool_;
  std::uint32_t process_;
  origin origin_;
  std::atomic<bool> claimed_{false};
  fate fate_ = fate::ran;
  shutdown_effect effect_ = shutdown_effect::none;
  std::atomic<unsigned> flags_{0};
  const worker* maker_;  // only compared
  // If a task made it that can be cancelled without this pool: that task's token, and the means to
  // pass such a cancel on.
  std::stop_token scope_;
  std::stop_source stop_{std::nostopstate};
  std::exception_ptr error_;
  std::shared_ptr<error_box> errors_;  // set with an error that must not be lost
  // Most futures are never slept on. It is made before `has_sleeper` is set.
  std::once_flag bell_made_;
  std::unique_ptr<bell> bell_;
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
      : future_state<future_result<F>>(owner, future_core::origin::ticket),
        body_(std::move(body)) {}

 private:
  void compute() override { this->compute_with(body_.value()); }
  void drop_body() noexcept override { body_.reset(); }

  std::optional<F> body_;
};

class future_ticket : public ticket {
 public:
  explicit future_ticket(std::shared_ptr<future_core> core) : core_(std::move(core)) {}
  void operator()() const { core_->run(); }
  void cancel() const noexcept { core_->cut_off(); }
  [[nodiscard]] bool spent() const noexcept { return core_->claimed(); }

 private:
  std::shared_ptr<future_core> core_;
};

}  // namespace flyball::detail

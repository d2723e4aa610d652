// What a future and its task share.
#pragma once

#include <array>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <new>
#include <type_traits>
#include <utility>
#include <variant>

#include <flyball/detail/awaited.hpp>
#include <flyball/detail/pinned.hpp>
#include <flyball/detail/task.hpp>
#include <flyball/priority.hpp>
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

// Hears of a future without sleeping on it.
class future_listener : pinned {
 public:
  future_listener() = default;
  virtual ~future_listener() = default;

  // Called once, under no lock, by the thread that has made it ready.
  virtual void ended(scheduler& pool, bool cancelled) noexcept = 0;
  // It has a piece to start again. Called under locks.
  virtual void offered() noexcept {}
};

// It has two holders, the future and the producer, and the second to let go deletes it. The
// producer is its fork, its ticket or its race, none of which outlives the pool.
// tests/scheduler/holds.pml is a model.
class future_core : public awaited {
 public:
  // Whether a ticket in the queue stands for its work, or a race of attempts settles it.
  enum class origin : std::uint8_t { ticket, race };

  future_core(scheduler& owner, origin from) noexcept;
  future_core(const future_core&) = delete;
  future_core(future_core&&) = delete;
  future_core& operator=(const future_core&) = delete;
  future_core& operator=(future_core&&) = delete;
  ~future_core() override;

  // A worker reuses the blocks.
  [[nodiscard]] static void* operator new(std::size_t bytes);  // NOLINT(*-new-delete-*)
  static void operator delete(void* block, std::size_t bytes) noexcept;
  [[nodiscard]] static void* operator new(std::size_t bytes, std::align_val_t alignment) {
    return ::operator new(bytes, alignment);
  }
  static void operator delete(void* block, std::align_val_t alignment) noexcept {
    ::operator delete(block, alignment);
  }

  struct future_hold {
    void operator()(future_core* core) const noexcept { core->release_as_future(); }
  };
  struct producer_hold {
    void operator()(future_core* core) const noexcept { core->release_as_producer(); }
  };

  // Gives the producer's hold to the queue, or if it throws, lets go of it.
  void post(priority level);

  // The ticket, a waiting task and a cancel all try to claim it, and the first has its way.
  // run() uses up the producer's hold.
  void run();
  bool run_unstarted(worker& self) override;
  bool cancel() noexcept { return cancel_as(fate::cancelled); }
  void cut_off() noexcept final { cancel_as(fate::cut_off); }
  [[nodiscard]] bool claimed() const { return is(taken); }

  // For a race, from any thread. An error that nobody collects goes to `errors`, if given.
  void settle(const std::shared_ptr<error_box>& errors, shutdown_effect effect) noexcept;
  // Whether an attempt is waiting for a thread.
  void offer_attempt(bool offered) noexcept;

  [[nodiscard]] bool ready() const { return (flags_.load(std::memory_order_acquire) & done) != 0; }
  [[nodiscard]] bool cancelled() const { return ready() && fate_ >= fate::cancelled; }
  void wait();
  [[nodiscard]] bool wait_for(seconds timeout);
  // Replaces any earlier listener. Returns false, and tells this one nothing, if it is ready.
  [[nodiscard]] bool listen(std::shared_ptr<future_listener> listener);
  // After wait(): throws the error, if there is one.
  void deliver() {
    if (fate_ != fate::returned) throw_error();
  }
  // The future is gone. An error that it has not delivered goes to the pool.
  void abandon() noexcept;

  [[nodiscard]] bool over() const final { return ready(); }
  [[nodiscard]] bool has_unstarted() final;
  void sleep_until(std::chrono::steady_clock::time_point deadline, bool helping) final;

 protected:
  [[nodiscard]] bool has_value() const { return fate_ == fate::returned; }

 private:
  friend class first_of_futures;

  enum class fate : std::uint8_t { open, returned, threw, lacked_memory, cancelled, cut_off };
  struct extras;
  using flags = std::uint16_t;
  static constexpr flags done = 1;
  static constexpr flags has_sleeper = 2;
  static constexpr flags abandoned = 4;
  static constexpr flags on_offer = 8;
  static constexpr flags taken = 16;
  static constexpr flags held_by_future = 32;
  static constexpr flags held_by_producer = 64;
  static constexpr flags producer_must_stay = 128;
  static constexpr flags has_listener = 256;
  // These two never change.
  static constexpr flags of_race = 512;
  static constexpr flags scoped = 1024;  // its maker can be cancelled without this pool

  virtual void compute() = 0;
  virtual void drop_body() noexcept = 0;
  [[nodiscard]] bool is(flags flag) const {
    return (flags_.load(std::memory_order_relaxed) & flag) != 0;
  }
  [[nodiscard]] bool claim() {
    return (flags_.fetch_or(taken, std::memory_order_acq_rel) & taken) == 0;
  }
  void release_as_future() noexcept;
  void release_as_producer() noexcept;
  // Null once the producer has let go.
  [[nodiscard]] std::shared_ptr<scheduler> share_pool() noexcept;
  [[nodiscard]] extras& extra();
  void execute(worker& self) noexcept;
  void compute_as_task(worker& self) noexcept;
  void compute_with_own_token(worker& self) noexcept;
  void keep_error(const std::shared_ptr<error_box>& errors) noexcept;
  [[nodiscard]] bool runs_in_place();
  [[nodiscard]] bool take_fork_back(worker& self);
  [[nodiscard]] bool was_made_under(scope_id scope) const;
  [[nodiscard]] bool is_in_scope_of(worker* self) const;
  [[nodiscard]] bool is_dropped_by_cancel() const;
  bool cancel_as(fate how) noexcept;
  void finish() noexcept;
  void finish_and_release() noexcept;
  void announce_end() noexcept;
  void wake_sleeper();
  void tell_listener() noexcept;
  void stop_with_maker();
  void report_lost_error() noexcept;
  [[noreturn]] void throw_error();

  // Kept small, as a program may hold millions, and touching new memory is most of their cost.
  scheduler* owner_;                   // may be gone; see share_pool()
  std::uint64_t made_under_ : 48 = 0;  // the end of a scope_id
  std::uint64_t made_by_ : 16 = 0;     // and of that worker's number
  std::atomic<extras*> extras_{nullptr};
  std::uint16_t process_;
  std::atomic<flags> flags_;
  std::uint16_t fork_place_ = 0;
  fate fate_ = fate::open;
  shutdown_effect effect_ = shutdown_effect::none;
};

// Room for a value whose owner knows whether it is there.
template <class T>
class room_for {
 public:
  template <class... Arguments>
  void make(Arguments&&... arguments) {
    std::construct_at(place(), std::forward<Arguments>(arguments)...);
  }
  [[nodiscard]] T& get() { return *std::launder(place()); }
  void destroy() noexcept { std::destroy_at(std::addressof(get())); }

 private:
  [[nodiscard]] T* place() {
    void* const start = bytes_.data();
    return static_cast<T*>(start);
  }

  alignas(T) std::array<std::byte, sizeof(T)> bytes_;
};

template <class T>
class future_state : public future_core {
 public:
  using future_core::future_core;
  future_state(const future_state&) = delete;
  future_state(future_state&&) = delete;
  future_state& operator=(const future_state&) = delete;
  future_state& operator=(future_state&&) = delete;
  ~future_state() override {
    if (has_value()) value_.destroy();
  }

  T take() {
    if constexpr (std::is_lvalue_reference_v<T>) {
      return value_.get().get();
    } else if constexpr (!std::is_void_v<T>) {
      return std::move(value_.get());
    }
  }

 protected:
  template <class F>
  void compute_with(F& body) {
    if constexpr (std::is_void_v<T>) {
      call_body(body);
      value_.make();
    } else {
      value_.make(call_body(body));
    }
  }

 private:
  using stored =
      std::conditional_t<std::is_void_v<T>, std::monostate,
                         std::conditional_t<std::is_lvalue_reference_v<T>,
                                            std::reference_wrapper<std::remove_reference_t<T>>,
                                            std::remove_cvref_t<T>>>;
  room_for<stored> value_;
};

template <class T>
using future_handle = std::unique_ptr<future_state<T>, future_core::future_hold>;

// An rvalue reference would dangle, so it is kept as a value.
template <class F>
using future_result = std::conditional_t<std::is_lvalue_reference_v<body_result<F>>, body_result<F>,
                                         std::remove_cvref_t<body_result<F>>>;

template <class F>
class future_task final : public future_state<future_result<F>> {
 public:
  future_task(scheduler& owner, F body)
      : future_state<future_result<F>>(owner, future_core::origin::ticket) {
    body_.make(std::move(body));
  }
  future_task(const future_task&) = delete;
  future_task(future_task&&) = delete;
  future_task& operator=(const future_task&) = delete;
  future_task& operator=(future_task&&) = delete;
  ~future_task() override {
    if (!this->ready()) body_.destroy();
  }

 private:
  void compute() override { this->compute_with(body_.get()); }
  void drop_body() noexcept override { body_.destroy(); }

  room_for<F> body_;
};

class future_ticket : public ticket {
 public:
  // Takes over the producer's hold.
  explicit future_ticket(future_core& core) : core_(&core) {}
  void operator()() { core_.release()->run(); }
  void cancel() const noexcept { core_->cut_off(); }
  [[nodiscard]] bool spent() const noexcept { return core_->claimed(); }

 private:
  std::unique_ptr<future_core, future_core::producer_hold> core_;
};

}  // namespace flyball::detail

// A move-only callable in one cache line. Small ones are stored inline.
#pragma once

#include <array>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <memory>
#include <new>
#include <stop_token>
#include <type_traits>
#include <utility>

#include <flyball/this_task.hpp>

namespace flyball::detail {

// Callable with `Arguments`, and optionally a stop token after them.
template <class F, class... Arguments>
concept task_body = std::invocable<std::decay_t<F>&, Arguments...> ||
                    std::invocable<std::decay_t<F>&, Arguments..., std::stop_token>;

template <class F, class... Arguments>
decltype(auto) call_body(F& body, Arguments&&... arguments) {
  if constexpr (std::invocable<F&, Arguments...>) {
    return std::invoke(body, std::forward<Arguments>(arguments)...);
  } else {
    return std::invoke(body, std::forward<Arguments>(arguments)..., this_task::stop_token());
  }
}

template <class F>
using body_result = decltype(call_body(std::declval<std::decay_t<F>&>()));

// Base of the callables that stand for work someone waits on. They provide cancel(), called in
// place of running, and spent(), true once the waiter has taken the work over.
struct ticket {};
// One that only carries on what has started already, and so draws nothing from a stated rate.
struct rate_free_ticket : ticket {};

class task {
 public:
  static constexpr std::size_t inline_bytes = 48;

  // Whether making one of `F` is only a move or a copy of bytes, which may be done under a lock.
  template <class F>
  [[nodiscard]] static constexpr bool is_light() {
    using stored = std::decay_t<F>;
    return fits<stored> &&
           (std::is_trivially_constructible_v<stored, F> || std::same_as<F, stored>);
  }

  task() : storage_{} {}

  template <class F>
    requires(!std::same_as<std::decay_t<F>, task>)
  explicit task(F&& body) : storage_{}, operations_(&operations_for<std::decay_t<F>>) {
    using stored = std::decay_t<F>;
    if constexpr (fits<stored>) {
      ::new (storage_.data()) stored(std::forward<F>(body));
    } else {
      ::new (storage_.data()) stored*(new stored(std::forward<F>(body)));
    }
  }

  task(task&& other) noexcept { take(other); }  // NOLINT(*-member-init)
  task& operator=(task&& other) noexcept {
    if (this != &other) {
      reset();
      take(other);
    }
    return *this;
  }
  task(const task&) = delete;
  task& operator=(const task&) = delete;
  ~task() { reset(); }

  explicit operator bool() const { return operations_ != nullptr; }
  void operator()() { operations_->run(storage_.data()); }

  // Returns false for a ticket, which counts the cancellation itself if it still had work.
  bool cancel() noexcept {
    const bool plain = operations_->cancel == nullptr;
    if (!plain) operations_->cancel(storage_.data());
    reset();
    return plain;
  }
  [[nodiscard]] bool spent() noexcept {
    return operations_->spent != nullptr && operations_->spent(storage_.data());
  }

  [[nodiscard]] bool is_rate_free() const { return operations_->rate_free; }

  // The callable, if it is of that type.
  template <class F>
  [[nodiscard]] F* target() {
    return operations_ == &operations_for<F> ? &stored_in<F>(storage_.data()) : nullptr;
  }

  void reset() noexcept {
    const operations* old = std::exchange(operations_, nullptr);
    if (old != nullptr && old->destroy != nullptr) old->destroy(storage_.data());
  }

  // For the queue's own use; zero unless this task's wait is being timed.
  [[nodiscard]] std::uint64_t stamp() const { return stamp_; }
  void set_stamp(std::uint64_t stamp) { stamp_ = stamp; }
  // Becomes a ticket for the work that has been moved out of it, with the same stamp.
  template <std::derived_from<ticket> Ticket>
  void stand_in(Ticket entry) noexcept {
    const std::uint64_t kept = stamp_;
    *this = task(std::move(entry));
    stamp_ = kept;
  }

 private:
  struct operations {
    void (*run)(void*) = nullptr;
    void (*relocate)(void* from, void* to) noexcept = nullptr;  // null: copy the bytes
    void (*destroy)(void*) noexcept = nullptr;
    void (*cancel)(void*) noexcept = nullptr;
    bool (*spent)(void*) noexcept = nullptr;
    bool rate_free = false;
  };

  template <class F>
  static constexpr bool fits =
      sizeof(F) <= inline_bytes && alignof(F) <= alignof(std::max_align_t) &&
      std::is_nothrow_move_constructible_v<F>;

  template <class F>
  static F& stored_in(void* storage) {
    if constexpr (fits<F>) {
      return *std::launder(static_cast<F*>(storage));
    } else {
      return **std::launder(static_cast<F**>(storage));
    }
  }

  template <class F>
  static constexpr operations make_operations() {
    operations made;
    made.run = [](void* storage) { static_cast<void>(call_body(stored_in<F>(storage))); };
    if constexpr (!fits<F>) {
      made.destroy = [](void* storage) noexcept { delete &stored_in<F>(storage); };
    } else if constexpr (!std::is_trivially_copyable_v<F>) {
      made.destroy = [](void* storage) noexcept { std::destroy_at(&stored_in<F>(storage)); };
      made.relocate = [](void* from, void* to) noexcept {
        ::new (to) F(std::move(stored_in<F>(from)));
        std::destroy_at(&stored_in<F>(from));
      };
    }
    if constexpr (std::derived_from<F, ticket>) {
      made.cancel = [](void* storage) noexcept { stored_in<F>(storage).cancel(); };
      made.spent = [](void* storage) noexcept { return stored_in<F>(storage).spent(); };
    }
    made.rate_free = std::derived_from<F, rate_free_ticket>;
    return made;
  }

  template <class F>
  static constexpr operations operations_for = make_operations<F>();

  void take(task& other) noexcept {
    operations_ = std::exchange(other.operations_, nullptr);
    stamp_ = other.stamp_;
    if (operations_ != nullptr && operations_->relocate != nullptr) [[unlikely]] {
      operations_->relocate(other.storage_.data(), storage_.data());
    } else {
      std::memcpy(storage_.data(), other.storage_.data(), inline_bytes);
    }
  }

  alignas(std::max_align_t) std::array<std::byte, inline_bytes> storage_;
  const operations* operations_ = nullptr;
  std::uint64_t stamp_ = 0;
};

// Makes a task once there is room for it.
struct task_recipe {
  task (*make)(void* context) noexcept;
  void* context;
};

}  // namespace flyball::detail

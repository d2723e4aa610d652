// How a coroutine waits for futures, and how a thread waits for the first of several.
#pragma once

#include <coroutine>
#include <cstddef>
#include <memory>
#include <span>
#include <utility>

#include <flyball/detail/future_state.hpp>

namespace flyball::detail {

struct future_access {
  // Throws std::logic_error if the future is empty.
  template <class Future>
  [[nodiscard]] static future_core* core(const Future& whose) {
    return &whose.state();
  }
};

// Blocks until one of them is ready. There must be at least one.
void wait_for_any(std::span<future_core* const> futures);

class continuation;

// Part of an awaiter. A coroutine that is destroyed while it is suspended is not resumed.
class suspension {
 public:
  suspension() = default;
  suspension(suspension&&) noexcept = default;
  suspension(const suspension&) = delete;
  suspension& operator=(const suspension&) = delete;
  suspension& operator=(suspension&&) = delete;
  ~suspension();

  // Has `caller` resumed once `needed` of them are ready, or returns false if they are already.
  [[nodiscard]] bool begin(std::coroutine_handle<> caller, std::span<future_core* const> futures,
                           std::size_t needed);

 private:
  std::shared_ptr<continuation> rest_;
};

// `Future` is a future, or a reference to one.
template <class Future>
class future_awaiter {
 public:
  explicit future_awaiter(Future awaited) : future_(std::forward<Future>(awaited)) {}

  [[nodiscard]] bool await_ready() const { return future_.ready(); }
  [[nodiscard]] bool await_suspend(std::coroutine_handle<> caller) {
    future_core* const core = future_access::core(future_);
    return suspension_.begin(caller, {&core, 1}, 1);
  }
  decltype(auto) await_resume() { return future_.get(); }

 private:
  Future future_;
  suspension suspension_;
};

}  // namespace flyball::detail

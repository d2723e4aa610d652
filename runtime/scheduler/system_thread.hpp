// A pool's threads as the operating system sees them. A new thread takes its state from whoever
// starts it, which may be any producer, so each is put back to the state of the pool's creator.
#pragma once

#include <pthread.h>
#include <sched.h>

#include <array>
#include <cfenv>
#include <csignal>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <utility>

#include <flyball/detail/pinned.hpp>

namespace flyball::detail {

enum class thread_role : std::uint8_t {
  foreign,  // not started by a pool
  worker,
  timer,
  background,
};

[[nodiscard]] thread_role role_of_this_thread();

// While it exists the calling thread, and any that it starts, takes no signal but its own faults.
class signal_block : pinned {
 public:
  signal_block();
  ~signal_block();

 private:
  sigset_t before_{};
};

// Like std::thread, but it detaches where that would terminate.
class system_thread {
 public:
  system_thread() = default;
  explicit system_thread(pthread_t id) : id_(id) {}
  system_thread(system_thread&& other) noexcept : id_(std::exchange(other.id_, std::nullopt)) {}
  system_thread& operator=(system_thread&& other) noexcept {
    std::swap(id_, other.id_);
    return *this;
  }
  system_thread(const system_thread&) = delete;
  system_thread& operator=(const system_thread&) = delete;
  ~system_thread() { detach(); }

  [[nodiscard]] std::optional<pthread_t> id() const { return id_; }
  [[nodiscard]] bool is_this_thread() const;
  // These do nothing without a thread. A thread that joins itself is detached.
  void join() noexcept;
  [[nodiscard]] bool try_join() noexcept;
  void detach() noexcept;
  // For a thread that will make a handle to itself.
  void release() noexcept { id_.reset(); }

 private:
  std::optional<pthread_t> id_;
};

// What a thread inherits on Linux and may change for itself.
class thread_state {
 public:
  // The calling thread's.
  thread_state();
  // Best effort: without the privilege, a thread cannot raise its priority again.
  void adopt(bool with_signals) const noexcept;

 private:
  std::array<cpu_set_t, 8> processors_{};  // room for the 8,192 that Linux supports
  sigset_t blocked_{};
  std::fenv_t arithmetic_{};
  int policy_ = SCHED_OTHER;
  sched_param priority_{};
  int niceness_ = 0;
  long disk_priority_ = 0;
  int timer_slack_ = 0;
};

class thread_maker {
 public:
  // Remembers the calling thread's state. Throws std::invalid_argument for a bad stack size.
  thread_maker(std::string pool_name, std::size_t stack_size);

  // Only workers take signals. `body` must keep this object alive. Throws std::system_error.
  [[nodiscard]] system_thread start(thread_role role, const std::string& name_suffix,
                                    std::function<void()> body) const;

 private:
  std::string pool_name_;
  std::size_t stack_size_;
  thread_state state_;
};

}  // namespace flyball::detail

// Child processes that cannot outlive their parent, and the memory that they share with it.
#pragma once

#include <semaphore.h>
#include <sys/types.h>

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <new>
#include <random>
#include <type_traits>
#include <utility>

#include <flyball/detail/pinned.hpp>
#include <flyball/time.hpp>

namespace flyball::workloads {

// The same in every process.
using steady = std::chrono::steady_clock;

// The calling thread's own.
[[nodiscard]] std::minstd_rand& dice();
// A factor from 0.5 to 1.5.
[[nodiscard]] double spread();

// Zeroed and page-aligned.
[[nodiscard]] std::shared_ptr<void> shared_bytes(std::size_t size);

template <class T, class... Arguments>
  requires std::is_trivially_destructible_v<T>
[[nodiscard]] std::shared_ptr<T> make_shared_between_processes(Arguments... arguments) {
  const std::shared_ptr<void> memory = shared_bytes(sizeof(T));
  return {memory, ::new (memory.get()) T(arguments...)};
}

// These three work between processes when they are in shared memory.

class shared_total {
 public:
  void add(seconds time) { nanoseconds_ += std::chrono::round<moment>(time).count(); }
  [[nodiscard]] seconds get() const { return moment(nanoseconds_); }

 private:
  std::atomic<std::int64_t> nanoseconds_{0};
};

// For std::lock_guard, with `holders` at a time.
class shared_semaphore {
 public:
  explicit shared_semaphore(std::size_t holders = 1) {
    sem_init(&count_, 1, static_cast<unsigned>(holders));
  }
  void lock() {
    while (sem_wait(&count_) != 0) {
    }
  }
  void unlock() { sem_post(&count_); }

 private:
  sem_t count_{};
};

// A share that changes, integrated over time. Its users must take turns.
class shared_level {
 public:
  void set(double share) {
    const steady::time_point now = steady::now();
    total_.add(std::exchange(share_, share) * seconds(now - std::exchange(since_, now)));
  }
  // From anywhere, as of the last set().
  [[nodiscard]] seconds integral() const { return total_.get(); }

 private:
  double share_ = 0;
  steady::time_point since_ = steady::now();
  shared_total total_;
};

class child_process : detail::pinned {
 public:
  // The caller must have no other threads. The child leaves Ctrl-C to its parent.
  explicit child_process(const std::function<void()>& body);
  // Kills it.
  ~child_process();

  void signal(int number) const;
  // Throws std::runtime_error with its error, if it ended in one.
  [[nodiscard]] bool ended();

 private:
  static constexpr std::size_t message_bytes = 4096;

  std::shared_ptr<void> message_ = shared_bytes(message_bytes);
  pid_t id_ = 0;
};

}  // namespace flyball::workloads

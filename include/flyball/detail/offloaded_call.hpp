// A task that an event loop hands to a pool. Nothing here blocks.
#pragma once

#include <atomic>
#include <exception>
#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <utility>

#include <flyball/detail/pinned.hpp>
#include <flyball/pool.hpp>

namespace flyball::detail {

class offloaded_call : pinned, public std::enable_shared_from_this<offloaded_call> {
 public:
  // `stop` cancels it while it is queued, and is its token while it runs.
  explicit offloaded_call(std::stop_source stop) : stop_(std::move(stop)) {}
  virtual ~offloaded_call() = default;

  // Queues it, even if the queue is full. A refusal goes to finish().
  void start(pool& workers) noexcept;
  // After start(). Does nothing once it runs.
  void cancel() noexcept;

 private:
  struct entry;

  virtual void compute() = 0;
  // Called once, under no lock.
  virtual void finish(std::exception_ptr error) noexcept = 0;

  [[nodiscard]] bool claim() { return !claimed_.exchange(true); }
  void run(worker& self);

  std::stop_source stop_;
  std::atomic<bool> claimed_{false};
  std::weak_ptr<scheduler> owner_;
  std::optional<std::stop_callback<std::function<void()>>> on_stop_;
};

}  // namespace flyball::detail

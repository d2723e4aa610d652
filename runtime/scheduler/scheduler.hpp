// What is behind a pool: the queue, the crew, the timers and the tuner, and the calls that need
// more than one of them.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <mutex>
#include <stop_token>
#include <vector>

#include <flyball/pool.hpp>

#include "scheduler/crew.hpp"
#include "scheduler/error_box.hpp"
#include "scheduler/task_queue.hpp"
#include "scheduler/timer_service.hpp"
#include "scheduler/tuner.hpp"

namespace flyball::detail {

// Changes in the child at each fork().
[[nodiscard]] std::uint32_t process_generation();
// Throws std::logic_error unless `generation` is the present one.
void require_generation(std::uint32_t generation);

enum class when_full : std::uint8_t { wait, refuse, exceed };

class scheduler : public std::enable_shared_from_this<scheduler> {
 public:
  explicit scheduler(options settings);

  [[nodiscard]] const options& settings() const { return settings_; }
  [[nodiscard]] task_queue& queue() { return queue_; }
  [[nodiscard]] crew& workers() { return crew_; }
  [[nodiscard]] timer_service& timers() { return timers_; }
  [[nodiscard]] tuner& steering() { return tuner_; }
  [[nodiscard]] const std::shared_ptr<error_box>& errors() const { return errors_; }
  [[nodiscard]] std::stop_token stop_token() const { return stop_.get_token(); }

  // The calling thread's worker, if it is one of this pool's.
  [[nodiscard]] worker* own_worker() const {
    worker* self = worker::current();
    return self != nullptr && &self->owner() == this ? self : nullptr;
  }
  [[nodiscard]] bool in_same_process() const { return generation_ == process_generation(); }
  void require_same_process() const { require_generation(generation_); }

  // Leaves `work` alone if it throws or returns false, which it does only for `refuse`.
  bool post(task&& work, priority level, when_full policy);
  [[nodiscard]] bool reserve(seconds timeout);
  void count_cancelled(std::uint64_t tasks) { cancelled_ += tasks; }

  [[nodiscard]] bool wait_until(clock::time_point deadline);
  // begin_shutdown() does not block.
  void begin_shutdown(shutdown_mode mode);
  void finish_shutdown();
  [[nodiscard]] flyball::stats stats();

  // On each worker's thread.
  void prepare_thread(std::size_t number);
  void finish_thread(std::size_t number);

 private:
  void check_open(census now, const worker* self);
  // Returns true once the lane has been given credit, or false if waiting could hang.
  [[nodiscard]] bool wait_for_credit(lane& target, worker* self);

  options settings_;
  std::uint32_t generation_;
  std::size_t cores_;
  std::vector<unsigned> processors_;  // to pin to
  std::shared_ptr<error_box> errors_;
  std::stop_source stop_;
  std::atomic<bool> cancelling_{false};
  std::atomic<bool> task_awaits_room_{false};
  std::atomic<std::uint64_t> jammed_at_{~std::uint64_t{0}};
  std::atomic<std::uint64_t> cancelled_{0};
  std::mutex shutdown_;

  task_queue queue_;
  crew crew_;
  timer_service timers_;
  tuner tuner_;
};

}  // namespace flyball::detail

// Runs the controller for a live pool, on the timer thread. It looks only while every slot is in
// use, so an idle or lightly loaded pool has no periodic wake-ups unless it is traced.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include <flyball/controller.hpp>
#include <flyball/options.hpp>
#include <flyball/stats.hpp>

#include "scheduler/background_threads.hpp"
#include "scheduler/overshoot_log.hpp"
#include "scheduler/room.hpp"
#include "scheduler/timer_service.hpp"
#include "scheduler/trace_writer.hpp"

namespace flyball::detail {

class scheduler;
struct worker_set_survey;

// The time constant of stats::throughput.
inline constexpr seconds throughput_memory{0.5};

// How the warning ends that failures are slowing a pool.
inline constexpr std::string_view failure_hints =
    "If the items are at fault, call this_task::bad_item(); if the service is, "
    "this_task::overloaded() lets the pool back off sooner";

class tuner final : public alarm {
 public:
  tuner(scheduler& owner, std::size_t cores);

  // From any thread.
  void look_now() noexcept { static_cast<void>(look_at(clock::now())); }
  // From a worker, after each task that failed or took any time.
  void note_ended(std::uint32_t failures, bool overloaded) {
    if (failures > 0 || paced_.load(std::memory_order_relaxed))
      count_toward_alarm(failures, overloaded);
  }
  // Passes it to `on_decision`, on another thread.
  void announce(const decision& made);
  void fill(stats& figures) const;
  [[nodiscard]] const overshoot_log& overshoots() const { return overshoots_; }

  // Before the first task.
  [[nodiscard]] room_gauge& room() { return room_; }

  void ring() noexcept override;
  // After the timer thread and the background jobs have ended.
  void finish() noexcept;

 private:
  void try_to_look() noexcept;
  void look();
  bool look_at(clock::time_point when) noexcept;
  void count_toward_alarm(std::uint32_t failures, bool overloaded);
  [[nodiscard]] observation watch_silence(const worker_set_survey& found);
  [[nodiscard]] std::uint64_t count_refused_logins(const worker_set_survey& found);
  void steer(const worker_set_survey& found, bool fixed);
  void explain_slowness(const observation& seen);
  [[nodiscard]] seconds child_cpu_since_last_look();
  void track_throughput(const observation& seen);
  void save_state();
  [[nodiscard]] moment now() const { return clock::now().time_since_epoch() + wall_offset_; }

  scheduler* owner_;
  std::size_t cores_;
  clock::time_point cores_read_at_ = clock::now();
  moment wall_offset_ = steady_to_unix_time();
  std::vector<decision> decisions_;  // not yet delivered
  controller control_;
  room_gauge room_;
  std::optional<trace_writer> trace_;
  std::optional<seconds> child_cpu_;
  std::size_t decided_limit_;  // the limit itself also falls for moments, to pace tasks
  int starved_looks_ = 0;
  seconds silent_for_{0};
  std::uint64_t clean_run_ = 0;  // successes since a thread failed that usually succeeds
  bool some_threads_fail_ = false;
  std::size_t needed_threads_ = 0;
  seconds since_needed_{0};
  seconds slowed_for_{0};  // by failures
  bool told_of_overload_ = false;
  bool slowness_explained_ = false;
  overshoot_log overshoots_;
  background_queue looks_;  // for those that call users' code
  background_queue saves_;
  std::optional<learned_state> saved_;
  clock::time_point saved_at_;

  std::atomic<control_state> state_;
  std::atomic<double> throughput_{0};
  std::atomic<bool> warned_{false};
  std::atomic<bool> warned_of_backlog_{false};
  std::atomic<bool> looks_are_slow_{false};  // so that tasks must not wait for one
  alignas(cache_line) std::atomic<bool> paced_{false};
  alignas(cache_line) std::atomic<std::int64_t> failures_until_alarm_{0};
};

}  // namespace flyball::detail

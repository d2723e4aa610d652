// The part of a task group that needs no templates, and for_each on top of it.
//
// A group that a task makes on its own pool starts out local: it is only this object, and its tasks
// are forks on the worker's lane, which its maker's wait takes back or other workers steal. It is
// shared, which gives it a group_state for good, once anything else is asked of it.
// tests/scheduler/forks.pml is a model.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <iterator>
#include <memory>
#include <ranges>
#include <stop_token>
#include <type_traits>
#include <utility>

#include <flyball/destination.hpp>
#include <flyball/detail/awaited.hpp>
#include <flyball/detail/pinned.hpp>
#include <flyball/detail/task.hpp>
#include <flyball/priority.hpp>
#include <flyball/time.hpp>

namespace flyball::detail {

class scheduler;
class group_state;
class lane;
class read_ahead;

struct indexed_body {
  void (*call)(const void* context, std::size_t index);
  const void* context;
};

// Why a group's task does not run.
enum class group_loss : std::uint8_t { none, refused, cancelled, cut_off };

// What the next wait has to tell about the tasks that have ended.
struct group_news {
  std::exception_ptr error{};
  bool cut_short = false;
  shutdown_effect effect = shutdown_effect::none;

  [[nodiscard]] bool any() const { return error || cut_short || effect != shutdown_effect::none; }
  // Only the first error is kept. A later one stays in `later`, to be destroyed outside any lock.
  void add(group_news& later);
  // In a handler for what the worker's task has thrown.
  [[nodiscard]] static group_news of_exception(worker& self) noexcept;
};

// Held by an item of a single-pass range until it starts.
struct read_ahead_leaver {
  void operator()(read_ahead* ahead) const noexcept;
};
using read_ahead_place = std::unique_ptr<read_ahead, read_ahead_leaver>;

class group_core : pinned {
 public:
  explicit group_core(scheduler& owner);
  ~group_core() {
    if (!is_settled()) close();
  }

  void post(task&& work, priority level);
  void post(task&& work, const destination& where);
  void cancel() noexcept { cancel_as(group_loss::cancelled); }
  void wait();
  [[nodiscard]] bool wait_for(seconds timeout);

  // Before for_each().
  void begin_loop(bool stops_at_error);

  template <std::ranges::random_access_range Range, class F>
    requires std::ranges::sized_range<Range>
  void for_each(Range& items, F& body) {
    const auto visit = [&body, first = std::ranges::begin(items)](std::size_t index) {
      call_body(body, first[static_cast<std::ranges::range_difference_t<Range>>(index)]);
    };
    const auto call = [](const void* context, std::size_t index) {
      (*static_cast<decltype(&visit)>(context))(index);
    };
    for_each_index(static_cast<std::size_t>(std::ranges::size(items)), {call, &visit});
  }

  // Any other range is walked on the calling thread, and each item becomes a task of its own.
  template <class Range, class F>
  void for_each(Range& items, F& body) {
    using reference = std::ranges::range_reference_t<Range>;
    try {
      const auto end = std::ranges::end(items);
      for (auto next = std::ranges::begin(items); next != end; ++next) {
        if constexpr (std::ranges::forward_range<Range>) {
          post_item(task([&body, next] { call_body(body, *next); }));
        } else {
          // A single-pass iterator's item does not outlive the next step.
          post_item(task(
              [&body, place = await_room(),
               item = std::ranges::range_value_t<Range>(std::ranges::iter_move(next))]() mutable {
                place.reset();
                if constexpr (std::is_lvalue_reference_v<reference>) {
                  call_body(body, item);
                } else {
                  call_body(body, std::move(item));
                }
              }));
        }
        if (has_met_error()) break;
      }
    } catch (...) {
      finish_items();
      throw;
    }
    wait();
  }

  // For the scheduler.
  [[nodiscard]] task_id maker() const { return maker_; }
  [[nodiscard]] scope_id scope() const { return scope_; }
  [[nodiscard]] scope_id made_under() const { return made_under_; }
  [[nodiscard]] bool is_cancelled() const;
  // If these throw std::bad_alloc, nothing has changed. The second is under its lane's back lock.
  [[nodiscard]] const std::stop_token& token();
  void share_locked();
  // Under that lock: takes its oldest fork for run_stolen(), unless they had better go in batches.
  [[nodiscard]] bool steal_locked(task& into);
  void run_stolen(worker& thief, task& work) noexcept;

 private:
  struct stop_signal;
  struct stop_deleter {
    void operator()(stop_signal* signal) const noexcept;
  };
  static constexpr std::uint32_t shared = ~std::uint32_t{0};

  // Partners of both: the releases in share_locked() and end_fork().
  [[nodiscard]] bool is_shared() const { return open_.load(std::memory_order_acquire) == shared; }
  [[nodiscard]] bool is_settled() const {
    return open_.load(std::memory_order_acquire) == 0 && !has_news();
  }
  [[nodiscard]] bool has_news() const { return has_news_.load(std::memory_order_relaxed); }
  group_state& share();
  [[nodiscard]] stop_signal& signal_locked();
  [[nodiscard]] bool may_fork(priority level) const;
  [[nodiscard]] bool fork(task& work);
  void post_with_care(task&& work, priority level);
  // These return whether all its tasks have ended, and it is still local.
  [[nodiscard]] bool join_locally() noexcept;
  [[nodiscard]] bool join_under(const std::stop_token& stop) noexcept;
  [[nodiscard]] bool run_forks(worker& self, group_core* outer) noexcept;
  [[nodiscard]] task take_oldest_fork(lane& home) noexcept;
  void run_fork(worker& self, task& work) noexcept;
  [[nodiscard]] bool end_fork() noexcept;
  void wait_with_care();
  [[nodiscard]] bool delivers_local_news();
  void deliver_shared_news();
  void note(group_news news) noexcept;
  void deliver(const group_news& news) const;
  void cancel_as(group_loss why) noexcept;
  void close() noexcept;

  void for_each_index(std::size_t count, indexed_body body);
  [[nodiscard]] read_ahead_place await_room();
  [[nodiscard]] bool has_met_error() const;
  void post_item(task&& work);
  void finish_items() noexcept;

  scheduler* owner_;
  lane* home_ = nullptr;  // null if it was never local
  task_id maker_ = task_id::none;
  scope_id made_under_ = scope_id::none;
  scope_id scope_ = scope_id::none;

  // All written under the back lock of `home_`.
  std::atomic<std::uint32_t> open_{0};  // how many tasks have not ended, or `shared`
  std::uint32_t forks_ = 0;             // of those, how many have not started
  std::uint32_t oldest_fork_ = 0;
  std::uint16_t steals_ = 0;           // since the last join
  std::atomic<bool> has_news_{false};  // or has had, when it was shared
  group_core* inner_ = nullptr;        // the one that the fork which its maker runs is joining
  group_news news_;
  std::unique_ptr<stop_signal, stop_deleter> stop_;
  std::shared_ptr<group_state> state_;
};

}  // namespace flyball::detail

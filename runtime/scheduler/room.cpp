#include "scheduler/room.hpp"

#include <algorithm>
#include <new>
#include <string>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {
namespace {

using namespace std::chrono_literals;

room_gauge::reader reader_under(const std::filesystem::path& root, std::size_t stack_size) {
  return [source = machine_reader(root, stack_size)]() mutable { return source.read(); };
}

}  // namespace

std::size_t room_gauge::bound(const observation& seen, headcount present, std::size_t least,
                              std::size_t limit, std::size_t wanted) {
  follow(seen, present, limit);
  if (wanted > limit || unread_for_ >= between_readings()) {
    try {
      take_reading();
      find_fit(present);
      if (review_is_due()) {
        review(least);
        find_fit(present);
      }
    } catch (const std::bad_alloc&) {
      fit_ = limit;
    }
    if (wanted > fit_ || wanted >= bound_) bound_ = std::max(fit_, least);
  }
  return std::max(bound_, least);
}

void room_gauge::follow(const observation& seen, headcount present, std::size_t limit) {
  // A task that has taken nothing after this long is assumed to need nothing.
  constexpr seconds time_to_allocate = 1s;
  // Twice the longest idle timeout, unless that was changed.
  constexpr seconds time_to_retire = 1min;

  unread_for_ += seen.elapsed;
  at_limit_ = limit == limit_ ? at_limit_ + seen.elapsed : 0s;
  const bool was_held = std::exchange(held_, limit >= bound_);
  // What the tasks above a lowered limit hold says nothing about the rest.
  const bool draining = limit < limit_ || present.running > limit;
  if (std::exchange(limit_, limit) != limit || draining) {
    start_window();
    settled_ = false;
    review_after_ = first_review;
    tasks_ = std::min(tasks_, limit + present.blocked);
    peak_is_stale_ = peak_is_stale_ || draining;
    if (draining) return;
  }

  window_.age += std::min(seen.elapsed, seen.busy);
  window_.ended += seen.ended();
  window_.tasks = std::max(window_.tasks, present.running + present.blocked);
  settled_ = settled_ || ripe(time_to_allocate);
  if (!settled_) return;
  tasks_ = window_.tasks;
  const bool had_spares =
      std::exchange(has_spares_, present.threads > tasks_ && at_limit_ < time_to_retire);
  peak_is_stale_ = peak_is_stale_ || (had_spares && !has_spares_);
  if ((had_spares && !has_spares_) || (held_ && !was_held)) start_window();
}

void room_gauge::start_window() {
  window_ = {};
  for (task_footprint& one : footprints_) one.start_window();
}

// Whether every slot has seen a task end, or `patience` is over.
bool room_gauge::ripe(seconds patience) const {
  return window_.ended >= limit_ || window_.age >= patience;
}

// A reading takes about 0.1 ms, so even the shortest of these costs 1 % of a core.
seconds room_gauge::between_readings() const {
  constexpr double readings_per_review = 16;
  if (held_) return review_after_ / readings_per_review;
  // Within two steps of fast growth, one reading that misses the tasks' peak could do harm.
  const bool near = fit_ / 4 < limit_ + 3;
  return near && !settled_ ? 10ms : 1s;
}

void room_gauge::take_reading() {
  unread_for_ = 0s;
  if (!read_) read_ = reader_under("/", stack_size_);
  const machine_reader::readings found = read_();
  for (std::size_t i = 0; i < found.size(); ++i) {
    task_footprint& one = footprints_.at(i);
    if (!found.at(i)) {
      one.lift();
      continue;
    }
    usage now = *found.at(i);
    if (peak_is_stale_) now.peak = now.used;
    one.add(now);
    if (settled_ && (!has_spares_ || !one.measured())) one.measure(static_cast<double>(tasks_));
  }
  peak_is_stale_ = false;
}

// Only a pool that is full, and still held back by the latest reading, has something to show.
bool room_gauge::review_is_due() const {
  // Tasks that outlast this show no more in a longer window.
  constexpr seconds longest_turnover = 2s;
  const bool full = settled_ && !has_spares_ && tasks_ >= limit_;
  return full && held_ && fit_ <= limit_ && window_.age >= review_after_ && ripe(longest_turnover);
}

void room_gauge::review(std::size_t least) {
  // How long a bound may outlive its cause.
  constexpr seconds last_review = 4s;
  const bool stands = footprints_.at(tightest_).review(static_cast<double>(tasks_), limit_ > least);
  review_after_ = stands ? std::min(2 * review_after_, last_review) : first_review;
  start_window();
  take_reading();
  if (stands && warn_) {
    std::exchange(warn_, nullptr)("short of " +
                                  std::string(machine_reader::resources.at(tightest_)) +
                                  "; running at most " + std::to_string(limit_) + " at once");
  }
}

void room_gauge::find_fit(headcount present) {
  double fit = worker_set::most_threads;
  bool shrink = false;
  for (std::size_t i = 0; i < footprints_.size(); ++i) {
    const task_footprint& one = footprints_.at(i);
    shrink = shrink || one.wants_fewer();
    const double own = one.fit(static_cast<double>(tasks_),
                               static_cast<double>(std::max(present.threads, tasks_))) -
                       static_cast<double>(present.blocked);
    if (own < fit) {
      fit = own;
      tightest_ = i;
    }
  }
  fit_ = static_cast<std::size_t>(std::max(fit, shrink ? 1 : static_cast<double>(limit_)));
}

void set_room_root(pool& workers, const std::optional<std::filesystem::path>& root) {
  scheduler& owner = scheduler_of(workers);
  owner.steering().room().read_with(root ? reader_under(*root, owner.settings().stack_size)
                                         : [] { return machine_reader::readings(); });
}

}  // namespace flyball::detail

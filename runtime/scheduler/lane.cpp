#include "scheduler/lane.hpp"

#include <algorithm>
#include <new>

#include <boost/lockfree/spsc_queue.hpp>

#include <flyball/detail/future_state.hpp>
#include <flyball/detail/group_core.hpp>

namespace flyball::detail {
namespace {

// None for a ticket.
task_id maker_of(const forked_task& one) {
  if (one.group != nullptr) return one.group->maker();
  return one.future != nullptr ? one.future_maker : task_id::none;
}

}  // namespace

// Filled under the front's lock and emptied under the back's. It holds a queue of the default size.
class lane::spare_blocks
    : public boost::lockfree::spsc_queue<block*, boost::lockfree::capacity<1023>> {};

lane::lane() = default;

lane::~lane() {
  trim();
  for (block* next = front_.first != nullptr ? front_.first : front_.origin; next != nullptr;)
    delete std::exchange(next, next->next);
}

std::size_t lane::move_to(lane& home, std::size_t most, bool share) {
  if (empty()) return 0;
  const std::lock_guard from(front_.lock);
  const std::uint64_t there = available(2 * most);
  const std::size_t wanted = std::min<std::uint64_t>(most, share ? (there + 1) / 2 : there);
  if (wanted == 0) return 0;

  const std::lock_guard to(home.back_.lock);
  std::size_t moved = 0;
  try {
    for (; moved < wanted; ++moved) {
      home.make_room();
      home.append(std::move(next_slot()));
    }
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): the rest stays where it is
  }
  bump(home.back_.tail, moved, std::memory_order_release);
  bump(front_.head, moved);
  return moved;
}

void lane::queue_forks(task_id maker) {
  for (std::uint32_t place = 0; place < back_.forks.top(); ++place) {
    forked_task& one = back_.forks[place];
    if (one.is_gap()) continue;
    if (const task_id its = maker_of(one);
        maker != task_id::none && its != task_id::none && its != maker)
      return;
    if (one.group != nullptr) one.group->share_locked();
    make_room();
    if (one.future != nullptr) one.work.stand_in(future_ticket(*one.future));
    append(std::move(one.work));
    bump(back_.tail, 1, std::memory_order_release);
    back_.forks.remove(place);
  }
}

void lane::lock_and_queue_forks() {
  const std::lock_guard guard(back_.lock);
  try {
    queue_forks();
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): their makers can run them
  }
}

group_core* lane::steal_fork(task& into) {
  if (!has_forks()) return nullptr;
  const std::lock_guard guard(back_.lock);
  if (!has_forks()) return nullptr;
  const forked_task& oldest = back_.forks.oldest();
  if (group_core* const group = oldest.group; group != nullptr && group->steal_locked(into))
    return group;
  try {
    queue_forks(maker_of(oldest));
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): as above
  }
  return nullptr;
}

bool lane::take_newest(task& into) {
  const std::lock_guard from(front_.lock);
  const std::lock_guard to(back_.lock);
  if (empty()) return false;
  pop_newest(into);
  return true;
}

bool lane::take_newest_spent(task& into) {
  const std::lock_guard from(front_.lock);
  const std::lock_guard to(back_.lock);
  if (!newest_is_spent()) return false;
  pop_newest(into);
  return newest_is_spent();
}

inline void lane::pop_newest(task& into) {
  into = std::move(back_.last->slots[--back_.index]);
  const std::uint64_t tail = back_.tail.load(std::memory_order_relaxed) - 1;
  back_.tail.store(tail, std::memory_order_relaxed);
  front_.known_tail.store(tail, std::memory_order_relaxed);
  bump(front_.started);
  if (back_.index == 0 && back_.last != front_.first && back_.last->previous != nullptr) {
    recycle(std::exchange(back_.last, back_.last->previous));
    back_.last->next = nullptr;
    back_.index = block_tasks;
  }
}

void lane::extract(const task_filter& chosen, std::vector<task>& into) {
  if (empty()) return;
  const std::lock_guard from(front_.lock);
  const std::lock_guard to(back_.lock);
  const std::size_t before = into.size();
  std::uint64_t count = available(~std::size_t{0});
  for (; count > 0 && into.size() < into.capacity(); --count) {
    if (front_.index == block_tasks) advance();
    if (!chosen(front_.first->slots[front_.index])) {
      close_up(count, chosen, into);
      break;
    }
    into.push_back(std::move(next_slot()));
    bump(front_.head);
  }
  bump(front_.started, into.size() - before);
}

// Keeps the first of `count` tasks, and moves the others that stay up behind it.
void lane::close_up(std::uint64_t count, const task_filter& chosen, std::vector<task>& into) {
  struct cursor {
    block* part;
    std::size_t index;

    task& next() {
      if (index == block_tasks) *this = {part->next, 0};
      return part->slots[index++];
    }
  };
  cursor read{front_.first, front_.index + 1};
  cursor write = read;
  std::uint64_t kept = 1;
  while (--count > 0) {
    task& one = read.next();
    if (into.size() < into.capacity() && chosen(one)) {
      into.push_back(std::move(one));
    } else {
      write.next() = std::move(one);
      ++kept;
    }
  }
  for (block* spare = std::exchange(write.part->next, nullptr); spare != nullptr;)
    recycle(std::exchange(spare, spare->next));
  back_.last = write.part;
  back_.index = write.index;
  const std::uint64_t tail = front_.head.load(std::memory_order_relaxed) + kept;
  back_.tail.store(tail, std::memory_order_relaxed);
  front_.known_tail.store(tail, std::memory_order_relaxed);
}

void lane::trim() {
  const std::lock_guard guard(back_.lock);
  back_.forks.trim();
  if (back_.spares) back_.spares->consume_all([](block* spare) { delete spare; });
}

// Reading the clock costs as much as a post, so a fast producer times only one task in many.
void lane::stamp(task& work) {
  constexpr auto often = std::chrono::microseconds(20);
  constexpr std::uint8_t widest = (1U << wait_sample::weight_bits) - 1;
  const clock::time_point now = clock::now();
  const clock::duration since = now - std::exchange(back_.stamped_at, now);
  work.set_stamp(wait_sample::encode(now, back_.log_stamp_stride));
  if (since < often && back_.log_stamp_stride < widest) ++back_.log_stamp_stride;
  if (since > 4 * often && back_.log_stamp_stride > 0) --back_.log_stamp_stride;
  back_.until_stamp = 1U << back_.log_stamp_stride;
}

void lane::extend() {
  if (!back_.spares) {
    back_.spares = std::make_unique<spare_blocks>();
    front_.spares = back_.spares.get();
  }
  block* fresh = nullptr;
  if (!back_.spares->pop(fresh)) fresh = new block;
  fresh->next = nullptr;
  fresh->previous = back_.last;
  (back_.last != nullptr ? back_.last->next : front_.origin) = fresh;
  back_.last = fresh;
  back_.index = 0;
}

void lane::advance() {
  block* used = front_.first;
  front_.first = used != nullptr ? used->next : front_.origin;
  front_.index = 0;
  if (used != nullptr) recycle(used);
}

void lane::recycle(block* spare) const {
  if (!front_.spares->push(spare)) delete spare;
}

}  // namespace flyball::detail

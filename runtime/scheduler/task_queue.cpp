#include "scheduler/task_queue.hpp"

#include <algorithm>
#include <bit>
#include <limits>

namespace flyball::detail {

namespace {

constexpr unsigned lanes_per_share = 4;

unsigned shares_for(std::size_t cores) {
  return static_cast<unsigned>(std::bit_ceil(std::clamp<std::size_t>(
      cores, lane_set::word_bits / lanes_per_share, lane_set::most_lanes / lanes_per_share)));
}

}  // namespace

task_queue::task_queue(std::size_t capacity, std::size_t cores, const neighbourhoods& machine)
    : shares_(shares_for(cores)),
      lanes_(std::size_t{lanes_per_share} * shares_),
      used_(lanes_per_share * shares_),
      machine_(&machine),
      places_(lanes_.size()),
      capacity_(static_cast<std::int64_t>(
          std::min<std::uint64_t>(capacity, std::numeric_limits<std::int64_t>::max() / 2))),
      departures_per_wake_(std::max<std::int64_t>(1, capacity_ / 4)),
      spent_(shares_) {}

template <class Self, class Test>
bool task_queue::any_used(Self& self, Test test) {
  return self.used_.any_of([&](unsigned index) { return test(self.lanes_[index]); });
}

// Each starts its rounds at its own lane, so that thieves do not all meet at one.
task_queue::reader task_queue::reader_for(std::size_t worker) {
  const unsigned index =
      first_home() + static_cast<unsigned>(worker % (lanes_.size() - first_home()));
  return {.home = &lanes_[index],
          .home_index = index,
          .cursor = index,
          .chance = std::minstd_rand(index)};
}

void task_queue::note_place(const reader& worker, unsigned processor) {
  std::atomic<unsigned>& place = places_[worker.home_index];
  if (place.load(std::memory_order_relaxed) != processor)
    place.store(processor, std::memory_order_relaxed);
}

// Now and then it keeps to the lane that it has found, so that a far one is not starved.
unsigned task_queue::nearest_with_work(reader& worker, unsigned found) const {
  constexpr unsigned steals_per_blind_one = 8;
  if (!heeds_places() || worker.chance() % steals_per_blind_one == 0) return found;
  const unsigned here = places_[worker.home_index].load(std::memory_order_relaxed);
  const auto distance_to = [&](unsigned index) {
    return machine_->distance(here, places_[index].load(std::memory_order_relaxed));
  };
  unsigned least = distance_to(found);
  static_cast<void>(used_.any_of(
      [&](unsigned index) {
        if (index < first_home() || index == worker.home_index) return false;
        if (const unsigned distance = distance_to(index);
            distance < least && lanes_[index].has_work()) {
          least = distance;
          found = index;
        }
        return least == 0;
      },
      found));
  return found;
}

bool task_queue::take_elsewhere(reader& worker, std::size_t batch, task& into, bool& moved) {
  // Those of a task that has ended without waiting for them.
  worker.home->offer_forks();
  // What is claimed goes behind what the home lane holds, which keeps each producer's order.
  const bool via_home = batch > 1 || !worker.home->empty();
  worker.home_streak = 0;
  const auto claim_from = [&](unsigned index) {
    if (index < first_outside || index == worker.home_index) return false;
    worker.cursor = index;
    const bool steals = index >= first_home();
    if (steals && !lanes_[index].has_work()) return false;
    lane& source = lanes_[steals ? nearest_with_work(worker, index) : index];
    if (steals && source.empty()) worker.stolen_from = source.steal_fork(into);
    if (worker.stolen_from != nullptr) {
      worker.claimed = 1;
      return true;
    }
    worker.claimed = via_home ? source.move_to(use(worker.home_index), batch, steals)
                              : static_cast<std::size_t>(source.take(into));
    return worker.claimed > 0;
  };
  const bool claimed = used_.any_of(claim_from, worker.cursor + 1);
  if (claimed && (!via_home || worker.stolen_from != nullptr)) return true;
  moved = moved || claimed;
  return worker.home->take(into);
}

void task_queue::queue_all_forks() {
  any_used(*this, [](lane& one) {
    one.offer_forks();
    return false;
  });
}

bool task_queue::take_ranked(reader& worker, std::size_t batch, task& into, bool& moved) {
  constexpr unsigned longest_high_streak = 16;
  constexpr unsigned most_low_passed = 64;
  lane& high = lanes_[high_lane];
  lane& low = lanes_[low_lane];

  worker.low_passed = low.empty() ? 0 : worker.low_passed + 1;
  if (worker.low_passed <= most_low_passed) {
    if (worker.high_streak < longest_high_streak && high.take(into)) {
      ++worker.high_streak;
      return true;
    }
    worker.high_streak = 0;
    if (take_normal(worker, batch, into, moved) || high.take(into)) return true;
  }
  worker.low_passed = 0;
  return low.take(into);
}

bool task_queue::take_any(task& into) {
  return any_used(*this, [&](lane& one) {
    one.offer_forks();
    return one.take(into);
  });
}

std::vector<task> task_queue::extract(const task_filter& chosen) {
  std::vector<task> found;
  found.reserve(entries());
  any_used(*this, [&](lane& one) {
    one.extract(chosen, found);
    return false;
  });
  return found;
}

task task_queue::extract_one(const task_filter& chosen, reader& worker) {
  std::vector<task> found;
  found.reserve(1);
  const auto has_one = [&](lane& one) {
    one.extract(chosen, found);
    return !found.empty();
  };
  return has_one(*worker.home) || any_used(*this, has_one) ? std::move(found.front()) : task();
}

// Each is counted off before it has left, so that its place is never free twice.
std::vector<task> task_queue::take_spent() {
  queue_all_forks();
  return extract([this](task& one) {
    const bool is_spent = one.spent();
    if (is_spent) count_spent(-1);
    return is_spent;
  });
}

bool task_queue::drop_spent(reader& worker, std::int64_t uncounted) {
  constexpr std::uint32_t worth_a_look = 64;
  ++worker.buried;
  task ticket;
  for (bool more = true; more; ticket.reset()) {
    more = worker.home->take_newest_spent(ticket);
    if (!ticket) break;
    if (--uncounted < 0) count_spent(std::exchange(uncounted, 0));
    worker.buried -= std::min(worker.buried, 1U);
  }
  if (uncounted > 0) count_spent(uncounted);
  if (worker.buried < worth_a_look) return false;
  worker.buried = 0;
  return true;
}

std::int64_t task_queue::spent() const {
  if (!ever_spent_) return 0;
  std::int64_t total = 0;
  for (const share_of_spent& share : spent_) total += share.count;
  return std::max<std::int64_t>(total, 0);
}

bool task_queue::is_half_spent() const {
  const auto tickets = static_cast<std::size_t>(spent());
  return tickets > 0 && 2 * tickets >= entries();
}

void task_queue::note_departure(reader& worker) {
  constexpr std::int64_t reports_per_wake = 64;
  if (++worker.departures < departures_per_wake_ / reports_per_wake) return;
  const std::int64_t count = std::exchange(worker.departures, 0);
  const std::int64_t before = awaited_departures_.fetch_sub(count, std::memory_order_relaxed);
  if (before > 0 && before <= count) {
    {
      const std::lock_guard guard(admission_);
    }
    roomy_.notify_all();
  }
}

// Never too high: what frees room is read before what takes it. The one exception is a spent ticket
// in a worker's hands, which has left its lane and is yet to be counted off.
std::int64_t task_queue::room() const {
  const std::uint64_t gone = departed();
  const std::int64_t freed = spent();
  std::uint64_t granted = 0;
  any_used(*this, [&](const lane& one) {
    granted += one.granted();
    return false;
  });
  return capacity_ + freed - static_cast<std::int64_t>(granted - gone);
}

bool task_queue::admit(lane& target) {
  constexpr std::int64_t largest_grant = 1024;
  // So that producers which keep trying a full queue do not queue for the mutex.
  if (!any_used(*this, [](const lane& one) { return one.has_credit(); }) && room() <= 0)
    return false;
  const std::lock_guard guard(admission_);
  std::int64_t free = room();
  if (free <= 0) {
    any_used(*this, [](lane& one) {
      if (one.has_credit()) {
        const std::lock_guard end(one.back_lock());
        one.revoke_credit();
      }
      return false;
    });
    free = room();
  }
  if (free <= 0) return false;
  const std::lock_guard end(target.back_lock());
  target.grant(static_cast<std::uint64_t>(std::clamp<std::int64_t>(free / 2, 1, largest_grant)));
  return true;
}

// Workers signal only once a good part of the queue is free. The growing timeout notices less.
bool task_queue::await_room(clock::time_point deadline, clock::duration& backoff) {
  constexpr clock::duration shortest = std::chrono::milliseconds(2);
  constexpr clock::duration longest = std::chrono::milliseconds(64);
  backoff = std::clamp(2 * backoff, shortest, longest);

  std::unique_lock guard(admission_);
  if (turning_away_) return true;
  if (awaited_departures_.load() <= 0) awaited_departures_ = departures_per_wake_;
  ++waiting_;
  if (room() <= 0) roomy_.wait_until(guard, std::min(deadline, clock::now() + backoff));
  if (--waiting_ == 0) {
    awaited_departures_ = 0;
    if (turning_away_) roomy_.notify_all();
  }
  return turning_away_;
}

void task_queue::turn_away_producers() {
  std::unique_lock guard(admission_);
  turning_away_ = true;
  roomy_.notify_all();
  roomy_.wait(guard, [this] { return waiting_ == 0; });
  any_used(*this, [](lane& one) {
    const std::lock_guard end(one.back_lock());
    return false;
  });
}

bool task_queue::may_have_work() const {
  return any_used(*this, [](const lane& one) { return one.may_have_work(); });
}

bool task_queue::empty() const {
  return !any_used(*this, [](const lane& one) { return one.has_work(); });
}

std::uint64_t task_queue::departed() const {
  std::uint64_t total = 0;
  any_used(*this, [&](const lane& one) {
    total += one.started();
    return false;
  });
  return total;
}

std::size_t task_queue::size() const {
  const std::size_t all = entries();
  return all - std::min(all, static_cast<std::size_t>(spent()));
}

std::size_t task_queue::entries() const {
  std::uint64_t accepted = 0;
  any_used(*this, [&](const lane& one) {
    accepted += one.accepted();
    return false;
  });
  return accepted - std::min(accepted, departed());
}

void task_queue::trim() {
  any_used(*this, [](lane& one) {
    one.trim();
    return false;
  });
}

}  // namespace flyball::detail

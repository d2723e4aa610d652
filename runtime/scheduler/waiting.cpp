#include "scheduler/waiting.hpp"

#include <algorithm>
#include <array>
#include <chrono>
#include <map>
#include <mutex>
#include <new>
#include <set>
#include <utility>
#include <vector>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {
namespace {

bool await_in_own_task(worker& self, awaited& what, clock::time_point deadline) {
  if (deadline != clock::time_point::max()) {
    const blocking_scope stand_in;
    what.sleep_until(deadline, false);
    return what.over();
  }
  while (!what.over()) {
    if (self.has_turn() && what.run_unstarted(self)) continue;
    if (self.owner().stopped()) what.cut_off();
    if (!what.has_unstarted()) {
      const blocking_scope stand_in;
      what.sleep_until(deadline, true);
    } else if (const turn mine(self, [&what] { return what.has_unstarted(); }); mine) {
      what.run_unstarted(self);
    }
  }
  return true;
}

bool await_in_other_task(scheduler& target, awaited& what, clock::time_point deadline) {
  foreign_wait waiting(target, &what);
  while (!what.over() && clock::now() < deadline) {
    const bool may_visit = deadline == clock::time_point::max() && what.has_unstarted();
    if (worker* const guest = waiting.break_jam(may_visit)) {
      const visit abroad(*guest);
      what.run_unstarted(*guest);
    } else {
      what.sleep_until(std::min(deadline, waiting.next_look()), false);
    }
  }
  return what.over();
}

}  // namespace

bool await(scheduler& target, awaited& what, clock::time_point deadline) {
  worker* const self = worker::current();
  if (self == nullptr) {
    what.sleep_until(deadline, false);
    return what.over();
  }
  return &self->owner() == &target ? await_in_own_task(*self, what, deadline)
                                   : await_in_other_task(target, what, deadline);
}

visit::visit(worker& guest)
    : guest_(&guest),
      home_(std::exchange(worker::current(), &guest)),
      present_(*guest.owner().errors()) {
  guest.begin_visit();
}

visit::~visit() {
  guest_->end_visit();
  worker::current() = home_;
}

// Of the whole process. Its mutex is taken before any crew's.
class foreign_wait::register_of_waits {
 public:
  // Never destroyed, as pools may drain at exit.
  static register_of_waits& instance() {
    alignas(register_of_waits) static std::array<std::byte, sizeof(register_of_waits)> storage;
    static auto* const only = ::new (storage.data()) register_of_waits;
    return *only;
  }

  std::mutex mutex;

  void add(const foreign_wait& one) { by_pool_[&one.waiter_->owner()].insert(&one); }
  void remove(const foreign_wait& one) {
    const auto place = by_pool_.find(&one.waiter_->owner());
    if (place == by_pool_.end()) return;
    place->second.erase(&one);
    if (place->second.empty()) by_pool_.erase(place);
  }

  // The target and all that it waits for, if that includes the waiter's own pool.
  [[nodiscard]] std::vector<scheduler*> circle_of(const foreign_wait& one) const {
    if (!by_pool_.contains(one.target_)) return {};
    std::vector<scheduler*> pools{one.target_};
    for (std::size_t next = 0; next < pools.size(); ++next) {
      for (const foreign_wait* other : waits_in(*pools[next])) {
        if (std::ranges::count(pools, other->target_) == 0) pools.push_back(other->target_);
      }
    }
    if (std::ranges::count(pools, &one.waiter_->owner()) == 0) pools.clear();
    return pools;
  }

  [[nodiscard]] std::set<worker*> sleepers_in_slots(scheduler& pool) const {
    std::set<worker*> found;
    for (const foreign_wait* one : waits_in(pool)) {
      if (!one->waiter_->is_excused()) found.insert(one->waiter_);
    }
    return found;
  }

  [[nodiscard]] bool stands_still(scheduler& pool) const {
    return pool.workers().stands_still(sleepers_in_slots(pool).size());
  }

 private:
  [[nodiscard]] std::vector<const foreign_wait*> waits_in(scheduler& pool) const {
    std::vector<const foreign_wait*> open;
    if (const auto place = by_pool_.find(&pool); place != by_pool_.end()) {
      for (const foreign_wait* one : place->second) {
        if (one->what_ == nullptr || !one->what_->over()) open.push_back(one);
      }
    }
    return open;
  }

  std::map<const scheduler*, std::set<const foreign_wait*>> by_pool_;
};

void forget_waits_after_fork() {
  using waits = foreign_wait::register_of_waits;
  ::new (&waits::instance()) waits;
}

foreign_wait::foreign_wait(scheduler& target, const awaited* what) : target_(&target), what_(what) {
  worker* const self = worker::current();
  if (self == nullptr || &self->owner() == target_) return;
  waiter_ = self;
  register_of_waits& all = register_of_waits::instance();
  const std::lock_guard guard(all.mutex);
  all.add(*this);
}

foreign_wait::~foreign_wait() {
  if (waiter_ == nullptr) return;
  register_of_waits& all = register_of_waits::instance();
  {
    const std::lock_guard guard(all.mutex);
    all.remove(*this);
  }
  waiter_->return_to_slot();
}

// Whoever completes a jam usually sees it at once. These looks are for the other cases.
clock::time_point foreign_wait::next_look() const { return next_poll(began_); }

bool foreign_wait::closes_a_circle() const {
  if (waiter_ == nullptr) return false;
  register_of_waits& all = register_of_waits::instance();
  const std::lock_guard guard(all.mutex);
  return !all.circle_of(*this).empty() && all.stands_still(*target_);
}

worker* foreign_wait::break_jam(bool may_visit) {
  // If some pool in the circle still runs tasks, one of those may be what the others wait for.
  constexpr std::chrono::seconds patience{1};
  if (waiter_ == nullptr) return nullptr;
  register_of_waits& all = register_of_waits::instance();
  const std::lock_guard guard(all.mutex);
  const std::vector<scheduler*> circle = all.circle_of(*this);
  if (circle.empty() || target_->queue().empty() || !all.stands_still(*target_)) {
    still_since_.reset();
    return nullptr;
  }
  const std::uint64_t started = target_->queue().departed();
  if (std::exchange(started_then_, started) != started || !still_since_)
    still_since_ = clock::now();
  const auto is_still = [&all](scheduler* pool) { return all.stands_still(*pool); };
  if (!std::ranges::all_of(circle, is_still) && clock::now() - *still_since_ < patience)
    return nullptr;
  const std::set<worker*> sleepers = all.sleepers_in_slots(*target_);
  return target_->workers().lend_slot(sleepers.empty() ? nullptr : *sleepers.begin(), may_visit);
}

}  // namespace flyball::detail

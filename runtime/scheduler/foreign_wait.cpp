#include "scheduler/foreign_wait.hpp"

#include <algorithm>
#include <array>
#include <chrono>
#include <map>
#include <mutex>
#include <new>
#include <set>
#include <utility>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

guest_visit::guest_visit(worker& guest)
    : guest_(&guest),
      home_(std::exchange(worker::current(), &guest)),
      present_(*guest.owner().errors()) {
  guest.begin_visit();
}

guest_visit::~guest_visit() {
  guest_->end_visit();
  worker::current() = home_;
}

// Of the whole process. Its mutex is taken before any worker set's.
class foreign_wait::register_of_waits {
 public:
  using waits = std::vector<const foreign_wait*>;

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

  [[nodiscard]] std::size_t count_open(const std::vector<scheduler*>& circle) const {
    std::size_t count = 0;
    for (scheduler* pool : circle) count += waits_in(*pool).size();
    return count;
  }

  // With `for_good`, only those that no deadline will wake.
  [[nodiscard]] std::set<worker*> sleepers_in_slots(scheduler& pool, bool for_good) const {
    return in_slots(pool, waits_in(pool, for_good));
  }
  [[nodiscard]] bool stands_still(scheduler& pool, bool for_good) const {
    return pool.workers().stands_still(sleepers_in_slots(pool, for_good).size());
  }

  // The waits in the circle that cannot end before one of `causes` has.
  [[nodiscard]] waits held_up_by(waits causes, const std::vector<scheduler*>& circle) const {
    std::multimap<const void*, const foreign_wait*> by_need;
    for (scheduler* pool : circle) {
      for (const foreign_wait* one : waits_in(*pool, true)) by_need.emplace(one->terms_.needs, one);
    }
    waits found;
    while (!causes.empty()) {
      const foreign_wait* const cause = causes.back();
      causes.pop_back();
      for (const void* delayed : cause->delays_) {
        while (const auto next = by_need.extract(delayed)) {
          found.push_back(next.mapped());
          causes.push_back(next.mapped());
        }
      }
    }
    return found;
  }

  // Whether every slot of `target` is taken by a task that waits for its queue, through others.
  [[nodiscard]] bool waits_for_itself(scheduler& target,
                                      const std::vector<scheduler*>& circle) const {
    waits causes;
    for (scheduler* pool : circle) {
      for (const foreign_wait* one : waits_in(*pool, true)) {
        if (one->target_ == &target) causes.push_back(one);
      }
    }
    const std::size_t stuck = in_slots(target, held_up_by(std::move(causes), circle)).size();
    return stuck > 0 && target.workers().stands_still(stuck);
  }

 private:
  [[nodiscard]] waits waits_in(scheduler& pool, bool for_good = false) const {
    waits open;
    if (const auto place = by_pool_.find(&pool); place != by_pool_.end()) {
      for (const foreign_wait* one : place->second) {
        const wait_terms& terms = one->terms_;
        if (!(for_good && terms.timed) && (terms.what == nullptr || !terms.what->over()))
          open.push_back(one);
      }
    }
    return open;
  }

  [[nodiscard]] static std::set<worker*> in_slots(const scheduler& pool, const waits& among) {
    std::set<worker*> found;
    for (const foreign_wait* one : among) {
      if (&one->waiter_->owner() == &pool && !one->waiter_->is_excused())
        found.insert(one->waiter_);
    }
    return found;
  }

  std::map<const scheduler*, std::set<const foreign_wait*>> by_pool_;
};

void forget_waits_after_fork() {
  using all_waits = foreign_wait::register_of_waits;
  ::new (&all_waits::instance()) all_waits;
}

foreign_wait::foreign_wait(scheduler& target, wait_terms terms) : target_(&target), terms_(terms) {
  worker* const self = worker::current();
  if (self == nullptr || &self->owner() == target_) return;
  delays_.push_back(&self->owner());
  for (const task_frame* frame = &self->frame(); frame != nullptr; frame = frame->outer) {
    if (frame->part_of != nullptr) delays_.push_back(frame->part_of);
  }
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

bool foreign_wait::closes_a_circle() const {
  if (waiter_ == nullptr) return false;
  register_of_waits& all = register_of_waits::instance();
  const std::lock_guard guard(all.mutex);
  return !all.circle_of(*this).empty() && all.stands_still(*target_, false);
}

bool foreign_wait::holds_target_up() const {
  if (waiter_ == nullptr) return false;
  register_of_waits& all = register_of_waits::instance();
  const std::lock_guard guard(all.mutex);
  return std::ranges::any_of(
      all.held_up_by({this}, all.circle_of(*this)),
      [this](const foreign_wait* one) { return &one->waiter_->owner() == target_; });
}

worker* foreign_wait::break_jam(bool may_visit) {
  // If some pool in the circle still runs tasks, one of those may be what the others wait for.
  constexpr std::chrono::seconds patience{1};
  if (waiter_ == nullptr) return nullptr;
  register_of_waits& all = register_of_waits::instance();
  const std::lock_guard guard(all.mutex);
  const std::vector<scheduler*> circle = all.circle_of(*this);
  if (circle.empty() || target_->queue().empty() || !all.stands_still(*target_, false)) {
    still_since_.reset();
    return nullptr;
  }
  const std::uint64_t started = target_->queue().departed();
  if (std::exchange(started_then_, started) != started || !still_since_)
    still_since_ = clock::now();
  const auto all_stand_still = [&](bool for_good) {
    return std::ranges::all_of(circle,
                               [&](scheduler* pool) { return all.stands_still(*pool, for_good); });
  };
  // Tasks go on ending meanwhile, and pools that stood still one after another are no deadlock.
  const std::size_t open = all.count_open(circle);
  const bool deadlocked = (all_stand_still(true) || all.waits_for_itself(*target_, circle)) &&
                          all.count_open(circle) == open;
  if (!deadlocked && !all_stand_still(false) && clock::now() - *still_since_ < patience)
    return nullptr;
  const std::set<worker*> sleepers = all.sleepers_in_slots(*target_, false);
  return target_->workers().lend_slot(sleepers.empty() ? nullptr : *sleepers.begin(),
                                      may_visit && deadlocked);
}

}  // namespace flyball::detail

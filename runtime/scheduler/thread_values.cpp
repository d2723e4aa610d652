#include "scheduler/thread_values.hpp"

#include <algorithm>
#include <atomic>
#include <mutex>
#include <vector>

#include <flyball/detail/pinned.hpp>
#include <flyball/per_worker.hpp>

namespace flyball::detail {

// Shared by a thread and a per_worker; whichever ends first destroys the value, and the other
// waits.
struct thread_values::place {
  void close() {
    const std::lock_guard guard(closing);
    value.reset();
    owner = nullptr;
  }

  std::atomic<const registry*> owner;
  std::mutex closing;
  std::shared_ptr<void> value;
};

class place_list : pinned {
 public:
  place_list() = default;
  ~place_list() { close(); }

  // The newest first, as it may be using an older one.
  void close() {
    while (!places_.empty()) {
      const auto last = places_.back();
      last->close();
      std::erase(places_, last);
    }
  }

  void add(std::shared_ptr<thread_values::place> one) {
    std::erase_if(places_, [](const auto& old) { return old->owner == nullptr; });
    places_.push_back(std::move(one));
  }
  [[nodiscard]] thread_values::place* find(const thread_values::registry* owner) const {
    const auto found =
        std::ranges::find_if(places_, [&](auto& one) { return one->owner == owner; });
    return found == places_.end() ? nullptr : found->get();
  }

 private:
  std::vector<std::shared_ptr<thread_values::place>> places_;
};

namespace {

place_list*& places_in_scope() {
  static constinit thread_local place_list* places = nullptr;
  return places;
}

place_list& places_of_this_thread() {
  if (place_list* const scoped = places_in_scope()) return *scoped;
  static thread_local place_list places;
  return places;
}

}  // namespace

thread_value_scope::thread_value_scope() : places_(std::make_unique<place_list>()) {
  places_in_scope() = places_.get();
}

thread_value_scope::~thread_value_scope() {
  places_->close();
  places_in_scope() = nullptr;
}

struct thread_values::registry {
  std::mutex mutex;
  place_list places;
};

thread_values::thread_values() : registry_(std::make_unique<registry>()) {}

thread_values::~thread_values() = default;

std::shared_ptr<void>& thread_values::own() {
  place_list& of_this_thread = places_of_this_thread();
  if (place* found = of_this_thread.find(registry_.get())) return found->value;
  const auto made = std::make_shared<place>();
  made->owner = registry_.get();
  of_this_thread.add(made);
  const std::lock_guard guard(registry_->mutex);
  registry_->places.add(made);
  return made->value;
}

}  // namespace flyball::detail

#include "scheduler/presence.hpp"

#include <utility>

namespace flyball::detail {

const presence*& presence::innermost() {
  static constinit thread_local const presence* last = nullptr;
  return last;
}

presence::presence(const error_box& pool, bool loose_end)
    : pool_(&pool), loose_end_(loose_end), outer_(std::exchange(innermost(), this)) {}

presence::~presence() { innermost() = outer_; }

std::size_t presence::count(const error_box& pool, bool only_loose_ends) {
  std::size_t found = 0;
  for (const presence* one = innermost(); one != nullptr; one = one->outer_) {
    if (one->pool_ == &pool && (one->loose_end_ || !only_loose_ends)) ++found;
  }
  return found;
}

}  // namespace flyball::detail

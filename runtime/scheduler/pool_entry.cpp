#include "scheduler/pool_entry.hpp"

#include <utility>

namespace flyball::detail {

const pool_entry*& pool_entry::innermost() {
  static constinit thread_local const pool_entry* last = nullptr;
  return last;
}

pool_entry::pool_entry(const error_box& pool, bool loose_end)
    : pool_(&pool), loose_end_(loose_end), outer_(std::exchange(innermost(), this)) {}

pool_entry::~pool_entry() { innermost() = outer_; }

std::size_t pool_entry::count(const error_box& pool, bool only_loose_ends) {
  std::size_t found = 0;
  for (const pool_entry* one = innermost(); one != nullptr; one = one->outer_) {
    if (one->pool_ == &pool && (one->loose_end_ || !only_loose_ends)) ++found;
  }
  return found;
}

}  // namespace flyball::detail

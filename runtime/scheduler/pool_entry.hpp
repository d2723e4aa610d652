// Which pools the calling thread is at work for: as one of their threads, or further up its stack.
// Users' code that runs there must not wait for that pool to end, as the pool is waiting for it.
#pragma once

#include <cstddef>

#include <flyball/detail/pinned.hpp>

namespace flyball::detail {

class error_box;

class pool_entry : pinned {
 public:
  // A pool is known by its error box, which callbacks reach even after the pool is gone.
  // `loose_end` if pool::wait() is waiting for this to be over.
  explicit pool_entry(const error_box& pool, bool loose_end = false);
  ~pool_entry();

  [[nodiscard]] static bool in(const error_box& pool) { return count(pool, false) > 0; }
  [[nodiscard]] static std::size_t loose_ends_in(const error_box& pool) {
    return count(pool, true);
  }

 private:
  [[nodiscard]] static const pool_entry*& innermost();
  [[nodiscard]] static std::size_t count(const error_box& pool, bool only_loose_ends);

  const error_box* pool_;
  bool loose_end_;
  const pool_entry* outer_;
};

}  // namespace flyball::detail

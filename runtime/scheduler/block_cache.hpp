// A worker's spare blocks for futures, so that recursion does not go to the allocator.
#pragma once

#include <array>
#include <cstddef>
#include <new>
#include <utility>

#include <flyball/detail/pinned.hpp>

namespace flyball::detail {

// Blocks come from the global operator new, so any thread may free one there.
class block_cache : pinned {
 public:
  block_cache() = default;
  ~block_cache() { clear(); }

  // Null if it has none of that size.
  [[nodiscard]] void* take(std::size_t bytes) noexcept {
    if (bytes > largest) return nullptr;
    shelf& from = shelves_[bytes / step];
    if (from.first == nullptr) return nullptr;
    --from.count;
    return std::exchange(from.first, from.first->next);
  }
  [[nodiscard]] bool keep(void* block, std::size_t bytes) noexcept {
    if (bytes > largest || shelves_[bytes / step].count == most) return false;
    shelf& to = shelves_[bytes / step];
    to.first = ::new (block) spare{to.first};
    ++to.count;
    return true;
  }
  void clear() noexcept {
    for (std::size_t bytes = step; bytes <= largest; bytes += step) {
      while (void* const block = take(bytes)) ::operator delete(block);
    }
  }

 private:
  static constexpr std::size_t step = alignof(void*);  // which divides each future's size
  static constexpr std::size_t largest = 256;
#ifdef __SANITIZE_ADDRESS__
  static constexpr std::size_t most = 0;  // or a use after free would go unseen
#else
  static constexpr std::size_t most = 128;
#endif

  struct spare {
    spare* next;
  };
  struct shelf {
    spare* first = nullptr;
    std::size_t count = 0;
  };

  std::array<shelf, largest / step + 1> shelves_{};
};

}  // namespace flyball::detail

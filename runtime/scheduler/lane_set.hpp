// Which of a queue's lanes have ever been posted to, so that nobody looks at the others.
#pragma once

#include <array>
#include <atomic>
#include <bit>
#include <cstdint>

namespace flyball::detail {

// All of it is sequentially consistent, as add() is the first step of a post; see worker_set.hpp.
class lane_set {
 public:
  static constexpr unsigned word_bits = 64;
  static constexpr unsigned most_lanes = 64 * word_bits;

  // A power of two, from `word_bits` to `most_lanes`.
  explicit lane_set(unsigned lanes) : word_count_(lanes / word_bits) {}

  void add(unsigned lane) {
    std::atomic<std::uint64_t>& word = words_[lane / word_bits];
    const std::uint64_t bit = std::uint64_t{1} << (lane % word_bits);
    if ((word.load() & bit) == 0) word.fetch_or(bit);
  }
  [[nodiscard]] bool has_any_below(unsigned lane) const {
    return words_[0].load(std::memory_order_relaxed) % (std::uint64_t{1} << lane) != 0;
  }

  // Goes round them once, starting at `from`, until `test` returns true.
  template <class Test>
  [[nodiscard]] bool any_of(const Test& test, unsigned from = 0) const {
    const std::uint64_t later = ~std::uint64_t{0} << (from % word_bits);
    for (unsigned step = 0; step <= word_count_; ++step) {
      const unsigned word = (from / word_bits + step) & (word_count_ - 1);
      std::uint64_t left = words_[word].load();
      if (step == 0) left &= later;
      if (step == word_count_) left &= ~later;
      for (; left != 0; left &= left - 1) {
        if (test(word * word_bits + static_cast<unsigned>(std::countr_zero(left)))) return true;
      }
    }
    return false;
  }

 private:
  unsigned word_count_;
  std::array<std::atomic<std::uint64_t>, most_lanes / word_bits> words_{};
};

}  // namespace flyball::detail

// Durations in buckets that grow by fours from one microsecond to about a minute.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <chrono>
#include <cstddef>
#include <cstdint>

#include <flyball/time.hpp>

namespace flyball::detail {

struct histogram {
  static constexpr std::size_t bounded_buckets = 14;

  [[nodiscard]] static constexpr std::chrono::microseconds upper_bound(std::size_t bucket) {
    return std::chrono::microseconds(std::uint64_t{1} << (2 * bucket));
  }

  void add(std::chrono::nanoseconds value, std::uint64_t count) {
    const auto micros = std::chrono::ceil<std::chrono::microseconds>(value).count();
    const auto bits = static_cast<unsigned>(
        std::bit_width(static_cast<std::uint64_t>(std::max<std::int64_t>(micros, 1)) - 1));
    counts[std::min<std::size_t>((bits + 1) / 2, bounded_buckets)] += count;
    sum += seconds(value) * static_cast<double>(count);
  }

  histogram& operator+=(const histogram& other) {
    for (std::size_t i = 0; i < counts.size(); ++i) counts[i] += other.counts[i];
    sum += other.sum;
    return *this;
  }

  std::array<std::uint64_t, bounded_buckets + 1> counts{};
  seconds sum{0};
};

}  // namespace flyball::detail

// Units of time, and durations that are written with them.
#pragma once

#include <array>
#include <chrono>
#include <optional>
#include <string_view>
#include <vector>

namespace flyball::cli {

struct time_unit {
  std::string_view symbol;
  std::chrono::nanoseconds length;

  // So many of this unit, in another.
  [[nodiscard]] double convert(double count, const time_unit& to) const;
};

inline constexpr time_unit second_unit{"s", std::chrono::seconds(1)};

// Those that options take.
inline constexpr auto time_symbols = std::to_array<time_unit>({{"ns", std::chrono::nanoseconds(1)},
                                                               {"us", std::chrono::microseconds(1)},
                                                               {"µs", std::chrono::microseconds(1)},
                                                               {"ms", std::chrono::milliseconds(1)},
                                                               second_unit,
                                                               {"min", std::chrono::minutes(1)},
                                                               {"m", std::chrono::minutes(1)},
                                                               {"h", std::chrono::hours(1)}});

// By symbol or by word, in lower case: ms, msec, milliseconds, days.
[[nodiscard]] std::optional<time_unit> find_time_unit(std::string_view name);

struct duration_part {
  std::string_view number;
  time_unit unit;
};

// Of 38ms, 1,5 s or 2m30s. Empty for any other text, such as a bare number.
[[nodiscard]] std::vector<duration_part> split_duration(std::string_view text);
// Of 0:02:30.5, and empty for any other text.
[[nodiscard]] std::vector<duration_part> split_clock(std::string_view text);

}  // namespace flyball::cli

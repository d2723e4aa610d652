// What separates the columns of a table, where a comma may also be part of a number.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "support/csv_number.hpp"

namespace flyball::cli {

// A number, a duration with its unit, or a date.
[[nodiscard]] bool is_table_value(std::string_view cell);

enum class columns_wanted : std::uint8_t { one_or_more, several };

inline constexpr char blank_separator = ' ';

// From the first lines. Throws std::runtime_error naming `source` and the line if lines such as
// 200,38 may be one number or two.
[[nodiscard]] char choose_separator(std::string_view text, const std::string& source,
                                    columns_wanted wanted,
                                    std::optional<detail::decimal_mark> mark);

}  // namespace flyball::cli

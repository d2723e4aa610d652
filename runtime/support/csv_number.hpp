// Numbers as spreadsheets write them: with either decimal mark, and perhaps in groups of thousands.
#pragma once

#include <optional>
#include <string_view>

namespace flyball::detail {

enum class decimal_mark : char { point = '.', comma = ',' };

// Groups of three digits may be set apart by the other mark, an apostrophe or a space.
[[nodiscard]] std::optional<double> parse_marked_number(std::string_view text, decimal_mark mark);

// With either mark. The likes of 192.168.100.200 are addresses.
[[nodiscard]] bool is_number(std::string_view text);

}  // namespace flyball::detail

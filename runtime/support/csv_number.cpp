#include "support/csv_number.hpp"

#include <algorithm>
#include <array>
#include <string>

#include "support/text.hpp"

namespace flyball::detail {
namespace {

// Empty unless the text is one to three digits, and then groups of three.
std::optional<std::string> without_grouping(std::string_view text, std::string_view separator) {
  const auto take_digits = [&text] {
    const std::string_view taken = text.substr(0, text.find_first_not_of("0123456789"));
    text.remove_prefix(taken.size());
    return taken;
  };
  std::string digits(take_digits());
  if (digits.empty() || digits.size() > 3 || digits.front() == '0') return std::nullopt;
  while (text.starts_with(separator)) {
    text.remove_prefix(separator.size());
    const std::string_view group = take_digits();
    if (group.size() != 3) return std::nullopt;
    digits += group;
  }
  return text.empty() ? std::optional(digits) : std::nullopt;
}

}  // namespace

std::optional<double> parse_marked_number(std::string_view text, decimal_mark mark) {
  constexpr std::size_t longest = 2000;  // any double, written out in full
  const bool point = mark == decimal_mark::point;
  if (text.starts_with('+')) text.remove_prefix(1);
  if (text.size() > longest) return std::nullopt;
  if (point) {
    if (const auto plain = parse_number<double>(text)) return plain;
  }
  const std::size_t sign = text.starts_with('-') ? 1 : 0;
  const std::size_t end = std::min(text.find(static_cast<char>(mark)), text.size());
  const std::string_view whole = text.substr(sign, end - sign);
  const auto joined_with = [&](std::string_view digits) {
    std::string plain(text.substr(0, sign));
    plain += digits;
    if (end < text.size()) plain.append(".").append(text.substr(end + 1));
    return parse_number<double>(plain);
  };
  const std::size_t stop = whole.find_first_not_of("0123456789");
  const auto separators =
      std::to_array<std::string_view>({point ? "," : ".", " ", "'", "\u00A0", "\u202F", "\u2019"});
  for (const std::string_view separator : separators) {
    if (stop == std::string_view::npos || !whole.substr(stop).starts_with(separator)) continue;
    const std::optional<std::string> digits = without_grouping(whole, separator);
    return digits ? joined_with(*digits) : std::nullopt;
  }
  return point ? std::nullopt : joined_with(whole);
}

bool is_number(std::string_view text) {
  if (parse_marked_number(text, decimal_mark::point)) return true;
  if (text.find_first_of(".,") == std::string_view::npos) return false;
  const bool address = std::ranges::count(text, '.') == 3 && std::ranges::count(text, ',') == 0;
  return !address && parse_marked_number(text, decimal_mark::comma);
}

}  // namespace flyball::detail

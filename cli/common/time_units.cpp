#include "common/time_units.hpp"

#include <algorithm>
#include <utility>

#include "support/csv_number.hpp"
#include "support/text.hpp"

namespace flyball::cli {

double time_unit::convert(double count, const time_unit& to) const {
  // Each unit is a whole number of any shorter one, so this rounds only once.
  const auto ratio = std::max(length, to.length) / std::min(length, to.length);
  return length > to.length ? count * static_cast<double>(ratio)
                            : count / static_cast<double>(ratio);
}

std::optional<time_unit> find_time_unit(std::string_view name) {
  constexpr auto words =
      std::to_array<std::pair<std::string_view, std::string_view>>({{"nsec", "ns"},
                                                                    {"nano", "ns"},
                                                                    {"nanosecond", "ns"},
                                                                    {"\u03BCs", "us"},
                                                                    {"usec", "us"},
                                                                    {"micro", "us"},
                                                                    {"microsecond", "us"},
                                                                    {"msec", "ms"},
                                                                    {"milli", "ms"},
                                                                    {"millisecond", "ms"},
                                                                    {"sec", "s"},
                                                                    {"second", "s"},
                                                                    {"min", "min"},
                                                                    {"minute", "min"},
                                                                    {"hr", "h"},
                                                                    {"hour", "h"},
                                                                    {"day", "d"}});
  for (const auto& [word, symbol] : words) {
    if (name.starts_with(word) && (name == word || name.substr(word.size()) == "s")) name = symbol;
  }
  if (name == "d") return time_unit{"d", std::chrono::days(1)};
  for (const time_unit& unit : time_symbols) {
    if (unit.symbol == name) return unit;
  }
  return std::nullopt;
}

std::vector<duration_part> split_duration(std::string_view text) {
  std::vector<duration_part> parts;
  if (text.empty() || text.back() < 'a' || text.back() > 'z') return parts;
  // From the last part, which has the shortest unit.
  while (!text.empty()) {
    const std::size_t end = text.find_last_of("0123456789") + 1;
    const std::optional<time_unit> unit = find_time_unit(detail::trim(text.substr(end)));
    if (!unit || (!parts.empty() && unit->length <= parts.front().unit.length)) return {};
    text = text.substr(0, end);
    const std::size_t start = text.find_last_of("cdhmnrsy") + 1;  // with which units end
    const std::string_view number = detail::trim(text.substr(start));
    const bool is_alone = start == 0 && parts.empty();
    if (!detail::is_number(number) || (number.starts_with('-') && !is_alone)) return {};
    parts.insert(parts.begin(), {number, *unit});
    text = text.substr(0, start);
  }
  return parts;
}

std::vector<duration_part> split_clock(std::string_view text) {
  const std::size_t colon = text.find(':');
  if (colon == std::string_view::npos || text.size() < colon + 6) return {};
  // With a fraction, as time(1) writes it, 0:01.50 can only be minutes and seconds.
  std::vector<duration_part> parts{{text.substr(0, colon), *find_time_unit("min")},
                                   {text.substr(colon + 1), second_unit}};
  if (text[colon + 3] == ':') {
    parts = {{text.substr(0, colon), *find_time_unit("h")},
             {text.substr(colon + 1, 2), *find_time_unit("min")},
             {text.substr(colon + 4), second_unit}};
  } else if (text[colon + 3] != '.') {
    return {};
  }
  const bool numbers = std::ranges::all_of(parts, [](const duration_part& part) {
    return !part.number.starts_with('-') && detail::is_number(part.number);
  });
  return numbers ? parts : std::vector<duration_part>();
}

}  // namespace flyball::cli

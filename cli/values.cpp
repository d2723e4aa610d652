#include "values.hpp"

#include <array>
#include <cmath>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include "support/text.hpp"

namespace flyball::cli {

std::size_t parse_count(std::string_view what, std::string_view text, std::size_t least,
                        std::size_t most) {
  const auto count = detail::parse_number<std::size_t>(detail::trim(text));
  if (!count || *count < least || *count > most) {
    throw std::invalid_argument(
        fmt::format("{} must be a whole number from {} to {}, not '{}'", what, least, most, text));
  }
  return *count;
}

parsed_time parse_time(std::string_view what, std::string_view text) {
  constexpr auto units = std::to_array<std::pair<std::string_view, double>>({{"ns", 1e-9},
                                                                             {"us", 1e-6},
                                                                             {"µs", 1e-6},
                                                                             {"ms", 1e-3},
                                                                             {"s", 1},
                                                                             {"min", 60},
                                                                             {"m", 60},
                                                                             {"h", 3600},
                                                                             {"", 1}});
  const std::string_view whole = detail::trim(text);
  for (const auto& [unit, length] : units) {
    if (!whole.ends_with(unit)) continue;
    const auto number =
        detail::parse_number<double>(detail::trim(whole.substr(0, whole.size() - unit.size())));
    if (number && std::isfinite(*number * length) && *number >= 0) {
      return {.value = seconds(*number * length), .has_unit = !unit.empty()};
    }
  }
  throw std::invalid_argument(
      fmt::format("{} must be a time of 0 or more, such as 1.5, 4ms or 2s, not '{}'", what, text));
}

seconds parse_time_between(std::string_view what, std::string_view text, seconds least,
                           seconds most) {
  const seconds time = parse_time(what, text).value;
  if (time < least || time > most) {
    throw std::invalid_argument(fmt::format("{} must be from {:g} to {:.0f} seconds, not '{}'",
                                            what, least.count(), most.count(), text));
  }
  return time;
}

}  // namespace flyball::cli

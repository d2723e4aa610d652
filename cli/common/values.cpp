#include "common/values.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <optional>
#include <stdexcept>

#include <fmt/core.h>

#include "common/time_units.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

std::optional<parsed_time> read_time(std::string_view text) {
  const std::string_view whole = detail::trim(text);
  const auto read_in = [whole](const time_unit& unit) -> std::optional<parsed_time> {
    if (!whole.ends_with(unit.symbol)) return std::nullopt;
    const auto number = detail::parse_number<double>(
        detail::trim(whole.substr(0, whole.size() - unit.symbol.size())));
    if (!number || *number < 0) return std::nullopt;
    const seconds value(unit.convert(*number, second_unit));
    if (!std::isfinite(value.count())) return std::nullopt;
    return parsed_time{.value = value, .has_unit = !unit.symbol.empty()};
  };
  for (const time_unit& unit : time_symbols) {
    if (const std::optional<parsed_time> time = read_in(unit)) return time;
  }
  return read_in({"", second_unit.length});
}

}  // namespace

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
  if (const std::optional<parsed_time> time = read_time(text)) return *time;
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

rate_limit parse_rate(std::string_view what, std::string_view text) {
  constexpr std::size_t most_starts = 1'000'000'000;
  constexpr seconds longest_gap = std::chrono::hours(24 * 365);
  const std::string_view rate = text.substr(0, text.find(','));
  const std::size_t slash = std::min(rate.find('/'), rate.size());
  const auto starts = detail::parse_number<double>(detail::trim(rate.substr(0, slash)));
  const std::string_view period = detail::trim(rate.substr(std::min(slash + 1, rate.size())));
  std::optional<parsed_time> per = read_time(period);
  if (!per && period.find_first_of("0123456789.") == std::string_view::npos)
    per = read_time(fmt::format("1{}", period));
  if (!starts || !std::isfinite(*starts) || *starts <= 0 || !per || !per->has_unit ||
      per->value <= seconds(0)) {
    throw std::invalid_argument(fmt::format(
        "{} must be a rate above 0, such as 10/s, 600/m, 1000/h or 5/2s, not '{}'", what, text));
  }
  if (const seconds gap = per->value / *starts;
      gap > longest_gap || gap * most_starts < seconds(1)) {
    throw std::invalid_argument(fmt::format("{} must be from one a year to {} a second, not '{}'",
                                            what, most_starts, text));
  }

  rate_limit parsed{.starts = *starts, .per = per->value};
  if (rate.size() == text.size()) return parsed;
  constexpr std::string_view label = "burst=";
  const std::string_view more = detail::trim(text.substr(rate.size() + 1));
  if (!more.starts_with(label)) {
    throw std::invalid_argument(
        fmt::format("{} takes only burst=N after a comma, not '{}'", what, more));
  }
  parsed.burst = static_cast<double>(
      parse_count(fmt::format("the burst of {}", what), more.substr(label.size()), 1, most_starts));
  return parsed;
}

}  // namespace flyball::cli

#include "common/timestamp.hpp"

#include <algorithm>
#include <array>
#include <chrono>
#include <ctime>
#include <string>

#include "support/text.hpp"

namespace flyball::cli {
namespace {

// `rest` is what follows the time of day.
std::optional<timestamp> with_zone(seconds local, std::string_view rest) {
  rest = detail::trim(rest);
  if (rest.empty()) return timestamp{local, false};
  if (rest == "z" || rest == "UTC" || rest == "GMT") return timestamp{local, true};
  std::tm zone{};
  const std::string offset(rest);
  const char* const end = ::strptime(offset.c_str(), "%z", &zone);
  if (end == nullptr) return std::nullopt;
  const std::string_view name = detail::trim(end);  // as in +0100 CET
  if (!std::ranges::all_of(name, [](char letter) { return letter >= 'A' && letter <= 'Z'; })) {
    return std::nullopt;
  }
  return timestamp{local - std::chrono::seconds(zone.tm_gmtoff), true};
}

seconds take_fraction(std::string_view& rest) {
  if (!rest.starts_with('.') && !rest.starts_with(',')) return seconds(0);
  const std::string_view digits = rest.substr(1, rest.find_first_not_of("0123456789", 1) - 1);
  rest.remove_prefix(digits.size() + 1);
  return seconds(detail::parse_number<double>("0." + std::string(digits)).value_or(0));
}

}  // namespace

std::optional<timestamp> parse_timestamp(std::string_view text) {
  constexpr std::size_t shortest = 8;
  constexpr std::size_t longest = 64;
  constexpr auto formats = std::to_array<std::string_view>(
      {"%Y-%m-%dT%T", "%Y-%m-%d %T", "%d/%b/%Y:%T", "%Y-%m-%dt%T", "%Y/%m/%d %T", "%Y%m%dT%H%M%S",
       "%Y-%m-%dT%R", "%Y-%m-%d %R", "%Y/%m/%d %R", "%Y-%m-%d", "%Y/%m/%d"});
  if (text.size() < shortest || text.size() > longest || text.front() < '0' || text.front() > '9' ||
      text.find_first_of("-/T") == std::string_view::npos) {
    return std::nullopt;
  }
  const std::string whole(text);
  for (const std::string_view format : formats) {
    std::tm read{};
    const char* const end = ::strptime(whole.c_str(), std::string(format).c_str(), &read);
    if (end == nullptr) continue;
    const std::chrono::year_month_day date =
        std::chrono::year(read.tm_year + 1900) / (read.tm_mon + 1) / read.tm_mday;
    if (!date.ok() || date.year() < std::chrono::year(1000)) return std::nullopt;
    seconds local = std::chrono::sys_days(date).time_since_epoch() +
                    std::chrono::hours(read.tm_hour) + std::chrono::minutes(read.tm_min) +
                    std::chrono::seconds(read.tm_sec);
    std::string_view rest = end;
    if (format.ends_with('T') || format.ends_with('S')) local += take_fraction(rest);
    return with_zone(local, rest);
  }
  return std::nullopt;
}

}  // namespace flyball::cli

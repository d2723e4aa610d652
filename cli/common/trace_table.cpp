#include "common/trace_table.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <stdexcept>
#include <utility>
#include <vector>

#include <fmt/core.h>

#include "common/timestamp.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

// Room for Unix time in seconds, and none for it in milliseconds.
constexpr seconds latest_trace_time{1e11};
constexpr std::string_view in_seconds = "a count of seconds";

// The years 2001 to 2100.
constexpr seconds earliest_unix_time{1e9};
constexpr seconds latest_unix_time{4.1e9};

bool is_point_in_time(const std::string& field) {
  return parse_timestamp(field) ||
         seconds(detail::parse_number<double>(field).value_or(0)) >= earliest_unix_time;
}

std::optional<time_unit> given_time_unit(const arguments& given) {
  const std::optional<std::string> name = given.text("--time-unit");
  if (!name) return std::nullopt;
  if (const std::optional<time_unit> unit = find_time_unit(*name)) return unit;
  throw std::invalid_argument(
      fmt::format("--time-unit must be ns, us, ms, s, min, h or d, not '{}'", *name));
}

}  // namespace

parameter time_unit_option() {
  return {"--time-unit", "UNIT", "Of times that are bare numbers: ns, us, ms, s, min, h or d"};
}

trace_table::trace_table(const arguments& given, std::string_view layout, std::size_t width,
                         access_logs logs)
    : input_table(given, "TRACE", columns_wanted::several, logs),
      given_(&given),
      layout_(layout),
      width_(width),
      given_unit_(given_time_unit(given)) {
  if (!csv().first_row()) csv().refuse(fmt::format("has no rows; it needs the columns {}", layout));
}

std::size_t trace_table::take_column(std::string_view option,
                                     std::initializer_list<std::string_view> headings,
                                     std::size_t place) {
  if (csv().header.empty() || given_->has(option)) return take_column(option, place);
  if (const auto found = find_heading(headings, &heading::letters)) return take(option, *found);
  csv().refuse(fmt::format("has no column {}; it needs {}, so say with {} which it is: {}",
                           *headings.begin(), layout_, option, list_columns()));
}

std::size_t trace_table::take_time_column(std::string_view option,
                                          std::initializer_list<std::string_view> headings,
                                          std::size_t place) {
  if (given_->has(option)) return take_column(option, place);
  // Beside a date, "time" and "time_ms" are as likely to be how long something took.
  const std::vector<std::string> first = csv().first_row()->fields;
  for (const std::string_view name : headings) {
    const std::optional<std::size_t> found = find_heading({name}, &heading::letters);
    if (found && is_point_in_time(first[*found])) return take(option, *found);
  }
  const std::optional<std::size_t> with_unit = find_heading(headings, &heading::name);
  if (!with_unit || find_heading(headings, &heading::letters) ||
      (!is_point_in_time(first[*with_unit]) && std::ranges::any_of(first, is_point_in_time))) {
    return take_column(option, headings, place);
  }
  return take(option, *with_unit);
}

std::size_t trace_table::take_column(std::string_view option, std::size_t place) {
  if (const auto name = given_->text(option)) return take(option, column(*name));
  if (place >= csv().width()) {
    csv().refuse(fmt::format("has {} column(s); it needs {}", csv().width(), layout_));
  }
  // A blank inside a value would shift the columns after it.
  if (format() == table_format::blank_separated && csv().width() > width_) {
    csv().refuse(fmt::format("has {} columns and no header; it needs {}, so say {} NUMBER",
                             csv().width(), layout_, option));
  }
  return take(option, place);
}

std::optional<std::size_t> trace_table::find_heading(
    std::initializer_list<std::string_view> headings, std::string heading::* part) const {
  for (const std::string_view name : headings) {
    const std::string letters = heading(name).letters;
    for (const std::string& text : csv().header) {
      if (heading(text).*part == letters) return column(text);
    }
  }
  return std::nullopt;
}

std::size_t trace_table::take(std::string_view option, std::size_t column) {
  const auto [entry, is_new] =
      taken_.try_emplace(column, taken_column{option, given_unit_ ? given_unit_ : unit_of(column)});
  if (is_new) return column;
  throw std::invalid_argument(fmt::format("{} and {} are both column {} of {}; name each",
                                          entry->second.option, option, column + 1, csv().source));
}

void trace_table::read_rows(const std::function<void(const detail::csv_row&)>& visit) const {
  for_each_row(visit);
  require_no_serial_dates();
  if (const auto alike = names_.find_lookalikes()) {
    warn(
        fmt::format("has '{}' and '{}', which count as two names; spell them alike if they are one",
                    detail::excerpt(alike->first), detail::excerpt(alike->second)));
  }
}

seconds trace_table::time(const detail::csv_row& row, std::size_t column) {
  const std::string& field = row.fields[column];
  if (const std::optional<timestamp> date = parse_timestamp(field)) {
    require_form(row, column, date->has_zone ? "a date with a zone" : "a date without a zone");
    return date->unix_time;
  }
  seconds value;
  if (const std::vector<duration_part> parts = split_duration(field); !parts.empty()) {
    value = seconds(duration(row, column, parts, second_unit));
  } else if (!detail::is_number(field)) {
    csv().reject(row, column, "is not a number or a date such as 2026-03-01T12:00:00Z");
  } else if (const std::optional<time_unit>& unit = taken_.at(column).unit) {
    value = seconds(unit->convert(csv().number(row, column), second_unit));
  } else {
    return time_without_unit(row, column);
  }
  if (std::chrono::abs(value) > latest_trace_time) {
    csv().reject(row, column, "is too large for a time in its unit; say --time-unit");
  }
  require_form(row, column, in_seconds);
  return value;
}

seconds trace_table::time_without_unit(const detail::csv_row& row, std::size_t column) {
  constexpr auto unix_times = std::to_array<std::pair<std::string_view, std::string_view>>(
      {{"ms", "Unix time in ms"}, {"us", "Unix time in us"}, {"ns", "Unix time in ns"}});
  const double count = csv().number(row, column);
  if (!unitless_) unitless_ = {.least = count, .most = count};
  unitless_ = {.least = std::min(unitless_->least, count),
               .most = std::max(unitless_->most, count)};
  if (seconds(std::abs(count)) <= latest_trace_time) {
    require_form(row, column, in_seconds);
    return seconds(count);
  }
  for (const auto& [symbol, description] : unix_times) {
    const seconds value(find_time_unit(symbol)->convert(count, second_unit));
    if (value < earliest_unix_time || value > latest_unix_time) continue;
    require_form(row, column, description);
    return value;
  }
  csv().reject(row, column, "is too large for a time in seconds; say --time-unit");
}

void trace_table::require_form(const detail::csv_row& row, std::size_t column,
                               std::string_view description) {
  if (!form_) form_ = {description, row.line};
  if (form_->description == description) return;
  csv().reject(row, column,
               fmt::format("is {}, but line {} has {}; write all times in one form", description,
                           form_->line, form_->description));
}

void trace_table::require_no_serial_dates() const {
  // Days since 1900, for the years 2000 to 2050.
  constexpr double earliest = 36526;
  constexpr double latest = 54789;
  constexpr double a_year = 366;
  if (!unitless_ || unitless_->least < earliest || unitless_->most > latest ||
      unitless_->most - unitless_->least > a_year) {
    return;
  }
  const std::string doubt = fmt::format(
      "has times such as {} that may be a spreadsheet's dates; say --time-unit d or --time-unit s",
      unitless_->least);
  // Whole days would be too coarse for a trace.
  if (std::floor(unitless_->least) != unitless_->least ||
      std::floor(unitless_->most) != unitless_->most)
    csv().refuse(doubt);
  warn(doubt);
}

std::size_t trace_table::number_of_name(const detail::csv_row& row, std::size_t column) {
  const std::string& name = row.fields[column];
  if (name.empty()) csv().reject(row, column, "is empty");
  const std::string_view option = taken_.at(column).option;
  if (names_.empty() && csv().header.empty() && !given_->has(option) && parse_timestamp(name)) {
    csv().reject(row, column, fmt::format("is a date where a name belongs; say {}", option));
  }
  return names_.number_of(name);
}

}  // namespace flyball::cli

#include "restart/durations.hpp"

#include <algorithm>
#include <cctype>
#include <cmath>
#include <cstddef>
#include <stdexcept>

#include <fmt/core.h>

#include "common/input_table.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

// Whether its numbers go up by one from row to row.
bool numbers_the_rows(const input_table& table, std::size_t column) {
  constexpr std::size_t fewest_rows = 10;
  std::size_t rows = 0;
  std::optional<std::size_t> before;
  bool counts = true;
  table.csv().for_each_row([&](const detail::csv_row& row) {
    const auto number = detail::parse_number<std::size_t>(row.fields[column]);
    counts = counts && number && (!before || number == *before + 1);
    before = number;
    ++rows;
  });
  return counts && rows >= fewest_rows;
}

std::size_t only_column_of_durations(const input_table& table, std::optional<std::size_t> flags) {
  const std::size_t width = table.csv().width();
  if (width == 1 && !flags) return 0;
  if (width == 2 && flags) return 1 - *flags;
  std::vector<std::size_t> columns;
  std::vector<bool> chosen(width);
  table.csv().for_each_row([&](const detail::csv_row& row) {
    for (std::size_t i = 0; i < width && columns.size() < 2; ++i) {
      const std::string& field = row.fields[i];
      if (i == flags || chosen[i]) continue;
      chosen[i] = detail::is_number(field) || !split_duration(field).empty();
      if (chosen[i]) columns.push_back(i);
    }
  });
  if (columns.size() != 1 || numbers_the_rows(table, columns.front())) {
    throw std::runtime_error(
        fmt::format("say with --column which column of {} has the durations: {}",
                    table.csv().source, table.list_columns()));
  }
  const std::vector<std::string> first = table.csv().first_row()->fields;
  const auto clock = std::ranges::find_if(
      first, [](const std::string& field) { return !split_clock(field).empty(); });
  if (clock != first.end()) {
    table.warn(
        fmt::format("has the durations in column {}, and '{}' is taken for a time of day; --column "
                    "overrides that",
                    columns.front() + 1, *clock));
  }
  return columns.front();
}

// Refuses durations that the words beside them show to be of different kinds.
class neighbour_check {
 public:
  neighbour_check(const input_table& table, std::size_t column) : table_(&table), column_(column) {}

  void add(const detail::csv_row& row) {
    if (column_ > 0 && row.fields[0] == "real") has_real_ = true;
    if (has_real_ && row.fields[0] == "sys") {
      table_->csv().reject(row, 0,
                           "is a processor time of time(1); keep only the lines with 'real'");
    }
    if (column_ + 1 == row.fields.size()) return;
    std::string word = row.fields[column_ + 1];
    if (word.ends_with('.')) word.pop_back();
    for (char& letter : word)
      letter = static_cast<char>(std::tolower(static_cast<unsigned char>(letter)));
    const std::optional<time_unit> unit = find_time_unit(word);
    all_units_ = all_units_ && unit;
    if (all_units_ && !first_unit_) first_unit_ = unit;
    if (all_units_ && !other_unit_ && unit->length != first_unit_->length) other_unit_ = row;
  }

  void finish() const {
    if (!all_units_ || !other_unit_) return;
    table_->csv().reject(
        *other_unit_, column_ + 1,
        "is not the unit of the rows above; join each unit to its number, as in 38ms");
  }

 private:
  const input_table* table_;
  std::size_t column_;
  bool has_real_ = false;
  bool all_units_ = true;
  std::optional<time_unit> first_unit_;
  std::optional<detail::csv_row> other_unit_;
};

// Reads a column in one unit: its heading's, or else that of its first duration.
class duration_column {
 public:
  duration_column(const input_table& table, std::size_t column)
      : table_(&table), column_(column), heading_unit_(table.unit_of(column)) {}

  [[nodiscard]] std::optional<time_unit> unit() const { return unit_; }

  double read(const detail::csv_row& row) {
    const std::string& field = row.fields[column_];
    std::vector<duration_part> parts = split_duration(field);
    if (parts.empty()) parts = split_clock(field);
    if (!parts.empty() && !unit_) unit_ = heading_unit_.value_or(parts.back().unit);
    const double duration = parts.empty() ? table_->csv().number(row, column_)
                                          : table_->duration(row, column_, parts, *unit_);
    if (parts.empty() && duration != 0) has_bare_number_ = true;
    if (has_bare_number_ && unit_ && !heading_unit_) {
      table_->csv().reject(row, column_,
                           fmt::format("has {} unit, unlike the durations above it; give every "
                                       "duration a unit, or name one in the heading",
                                       parts.empty() ? "no" : "a"));
    }
    return duration;
  }

 private:
  const input_table* table_;
  std::size_t column_;
  std::optional<time_unit> heading_unit_;
  std::optional<time_unit> unit_;
  bool has_bare_number_ = false;
};

// A total need not have a label.
void require_no_total(const input_table& table, std::size_t column,
                      const std::vector<timed_attempt>& attempts, std::size_t last_line) {
  constexpr std::size_t fewest_rows = 6;
  constexpr double rounding = 1e-4;
  if (table.takes_all_rows() || attempts.size() < fewest_rows) return;
  const seconds last = attempts.back().duration;
  seconds others = -last;
  for (const timed_attempt& attempt : attempts) others += attempt.duration;
  if (std::chrono::abs(last - others) >= rounding * last) return;
  table.reject_line(last_line, column,
                    "is the sum of the durations above it; remove that line, or say --all-rows");
}

}  // namespace

duration_file read_durations(const arguments& given) {
  // Within these, sums and squares of durations stay in a double's range.
  constexpr double shortest = 1e-30;
  constexpr double longest = 1e30;
  const std::optional<std::string> column = given.text("--column");
  const std::optional<std::string> censored_column = given.text("--censored-column");
  // To ask for a second column is to say that there is one.
  const bool several = censored_column || detail::parse_number<int>(column.value_or("")) > 1;
  const input_table table(given, "FILE",
                          several ? columns_wanted::several : columns_wanted::one_or_more);
  const detail::csv_reader& csv = table.csv();
  if (!csv.first_row()) csv.refuse("has no durations");
  const std::optional<std::size_t> flags =
      censored_column ? table.column(*censored_column) : csv.find("censored");
  const std::size_t times = column ? table.column(*column) : only_column_of_durations(table, flags);
  if (times == flags) {
    throw std::invalid_argument("the durations and the censored flags cannot be the same column");
  }

  duration_file read{.source = csv.source,
                     .column = csv.header.empty() ? "" : detail::valid_utf8(csv.header[times])};
  duration_column durations(table, times);
  neighbour_check neighbours(table, times);
  std::size_t last_line = 0;
  table.for_each_row([&](const detail::csv_row& row) {
    const double duration = durations.read(row);
    if (duration < 0) csv.reject(row, times, "is a negative duration");
    if (duration > longest || (duration > 0 && duration < shortest)) {
      csv.reject(row, times, "is not between 1e-30 and 1e30");
    }
    read.attempts.push_back({seconds(duration), flags && csv.flag(row, *flags)});
    last_line = row.line;
    if (!table.takes_all_rows()) neighbours.add(row);
  });
  neighbours.finish();
  require_no_total(table, times, read.attempts, last_line);
  const std::string_view last_word =
      std::string_view(read.column).substr(read.column.rfind(' ') + 1);
  if (!column && is_table_value(last_word)) {
    table.warn(fmt::format("begins with '{}', which is taken for a heading and not for a duration",
                           detail::excerpt(read.column)));
  }
  read.unit = durations.unit();
  return read;
}

}  // namespace flyball::cli

#include "restart/durations.hpp"

#include <algorithm>
#include <cstddef>
#include <stdexcept>

#include <fmt/format.h>

#include "support/csv.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

std::string offer_columns(const detail::csv_table& table) {
  constexpr std::size_t most = 200;
  if (table.header.empty()) return fmt::format("1 to {}", table.rows.front().fields.size());
  return detail::valid_utf8(fmt::format("{}", fmt::join(table.header, ", ")).substr(0, most));
}

std::size_t named_column(const detail::csv_table& table, const std::string& name) {
  if (const auto found = table.find(name)) return *found;
  const std::size_t number = detail::parse_number<std::size_t>(name).value_or(0);
  if (number >= 1 && number <= table.rows.front().fields.size()) return number - 1;
  throw std::runtime_error(
      fmt::format("{} has no column '{}'; it has {}", table.source, name, offer_columns(table)));
}

std::size_t only_column_of_numbers(const detail::csv_table& table,
                                   std::optional<std::size_t> flags) {
  const std::vector<std::string>& first = table.rows.front().fields;
  std::vector<std::size_t> columns;
  for (std::size_t i = 0; i < first.size(); ++i) {
    if (i != flags) columns.push_back(i);
  }
  if (columns.size() > 1) {
    std::erase_if(columns, [&](std::size_t i) {
      return std::ranges::none_of(
          table.rows, [i](const detail::csv_row& row) { return detail::is_number(row.fields[i]); });
    });
  }
  if (columns.size() == 1) return columns.front();
  throw std::runtime_error(fmt::format("say with --column which column of {} has the durations: {}",
                                       table.source, offer_columns(table)));
}

}  // namespace

duration_file read_durations(const std::filesystem::path& path,
                             const std::optional<std::string>& column,
                             const std::optional<std::string>& censored_column) {
  constexpr std::size_t largest_file = std::size_t{64} << 20U;
  // Within these, sums and squares of durations stay in a double's range.
  constexpr double shortest = 1e-30;
  constexpr double longest = 1e30;
  // To ask for a second column is to say that there is one.
  const bool several = censored_column || detail::parse_number<int>(column.value_or("")) > 1;
  const detail::csv_table table = detail::read_csv(
      path, largest_file, several ? detail::bare_comma::separator : detail::bare_comma::decimal);
  if (table.rows.empty()) throw std::runtime_error(path.string() + " has no durations");
  const std::optional<std::size_t> flags =
      censored_column ? named_column(table, *censored_column) : table.find("censored");
  const std::size_t times =
      column ? named_column(table, *column) : only_column_of_numbers(table, flags);
  if (times == flags) {
    throw std::invalid_argument("the durations and the censored flags cannot be the same column");
  }

  duration_file read{.column = table.header.empty() ? "" : detail::valid_utf8(table.header[times]),
                     .attempts = {}};
  read.attempts.reserve(table.rows.size());
  for (const detail::csv_row& row : table.rows) {
    const double duration = table.number(row, times);
    if (duration < 0) table.reject(row, times, "is a negative duration");
    if (duration > longest || (duration > 0 && duration < shortest)) {
      table.reject(row, times, "is not between 1e-30 and 1e30");
    }
    read.attempts.push_back({seconds(duration), flags && table.flag(row, *flags)});
  }
  return read;
}

}  // namespace flyball::cli

// The table that a command is given, in a file or on standard input. Faults in it are thrown as
// std::runtime_error, and those in the options as std::invalid_argument.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include <flyball/detail/pinned.hpp>

#include "command.hpp"
#include "common/table_layout.hpp"
#include "common/time_units.hpp"
#include "support/csv.hpp"

namespace flyball::cli {

[[nodiscard]] parameter separator_option();
[[nodiscard]] parameter decimal_mark_option();
[[nodiscard]] parameter all_rows_flag();

enum class table_format : std::uint8_t { delimited, blank_separated, access_log };
enum class access_logs : std::uint8_t { as_tables, by_client_and_time };

// "Start (ms)" and start_ms have the name "start" and the same unit.
struct heading {
  explicit heading(std::string_view text);

  std::string letters;  // and digits, in lower case
  std::string name;     // those before the unit
  std::optional<time_unit> unit;
};

class input_table : detail::pinned {
 public:
  // `file` is the parameter that names it.
  input_table(const arguments& given, std::string_view file, columns_wanted wanted,
              access_logs logs = access_logs::as_tables);

  [[nodiscard]] const detail::csv_reader& csv() const { return csv_; }
  [[nodiscard]] table_format format() const { return format_; }

  // By heading, or by number from 1.
  [[nodiscard]] std::size_t column(const std::string& name) const;
  // The headings, or else the numbers, for a message.
  [[nodiscard]] std::string list_columns() const;
  [[nodiscard]] std::optional<time_unit> unit_of(std::size_t column) const;

  [[nodiscard]] bool takes_all_rows() const { return takes_all_rows_; }
  // Unless it takes all rows, it refuses one that is labelled as a summary of others.
  void for_each_row(const std::function<void(const detail::csv_row&)>& visit) const;

  // As csv().reject(), for a row that has gone by.
  [[noreturn]] void reject_line(std::size_t line, std::size_t column, std::string_view fault) const;

  // On standard error: "flyball: warning: FILE <doubt>".
  void warn(std::string_view doubt) const;

  // The sum of the parts of a field, in the given unit.
  [[nodiscard]] double duration(const detail::csv_row& row, std::size_t column,
                                std::span<const duration_part> parts, const time_unit& unit) const;

 private:
  [[nodiscard]] detail::csv_reader open(const arguments& given, const std::string& path,
                                        columns_wanted wanted, access_logs logs);

  bool takes_all_rows_;
  std::string text_;
  table_format format_ = table_format::delimited;
  detail::csv_reader csv_;
};

}  // namespace flyball::cli

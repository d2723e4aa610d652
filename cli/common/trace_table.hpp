// What the readers of availability and activity traces share: columns of times and of names.
#pragma once

#include <cstddef>
#include <functional>
#include <initializer_list>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include <flyball/time.hpp>

#include "command.hpp"
#include "common/input_table.hpp"
#include "common/name_index.hpp"

namespace flyball::cli {

[[nodiscard]] parameter time_unit_option();

// The table that the parameter TRACE names.
class trace_table : public input_table {
 public:
  // `layout` names the columns, for messages, and `width` is their number.
  trace_table(const arguments& given, std::string_view layout, std::size_t width,
              access_logs logs = access_logs::as_tables);

  // The column that the option names, or else the one with the first of these headings, or the
  // one at `place` in a table without a header. No column is given out twice.
  [[nodiscard]] std::size_t take_column(std::string_view option,
                                        std::initializer_list<std::string_view> headings,
                                        std::size_t place);
  // The same, but a heading may also end in a unit: start_ms for start.
  [[nodiscard]] std::size_t take_time_column(std::string_view option,
                                             std::initializer_list<std::string_view> headings,
                                             std::size_t place);
  // For a column whose heading does not matter.
  [[nodiscard]] std::size_t take_column(std::string_view option, std::size_t place);

  // After the last row, also refuses times that look like a spreadsheet's dates, and warns of
  // names that look alike.
  void read_rows(const std::function<void(const detail::csv_row&)>& visit) const;

  // A date, or a number in the unit of its own, of --time-unit or of its heading. Any other number
  // is in seconds, unless it is Unix time in a shorter unit. Rejects a mixture of these forms.
  [[nodiscard]] seconds time(const detail::csv_row& row, std::size_t column);

  // Numbers the names in a column from 0, in order of first appearance.
  [[nodiscard]] std::size_t number_of_name(const detail::csv_row& row, std::size_t column);

 private:
  struct time_form {
    std::string_view description;
    std::size_t line;
  };
  struct taken_column {
    std::string_view option;
    std::optional<time_unit> unit;
  };

  [[nodiscard]] std::optional<std::size_t> find_heading(
      std::initializer_list<std::string_view> headings, std::string heading::* part) const;
  [[nodiscard]] std::size_t take(std::string_view option, std::size_t column);
  [[nodiscard]] seconds time_without_unit(const detail::csv_row& row, std::size_t column);
  void require_no_serial_dates() const;
  void require_form(const detail::csv_row& row, std::size_t column, std::string_view description);

  const arguments* given_;
  std::string_view layout_;
  std::size_t width_;
  std::optional<time_unit> given_unit_;
  std::map<std::size_t, taken_column> taken_;
  std::optional<time_form> form_;  // of the first time
  // Of the numbers without a unit.
  struct number_range {
    double least;
    double most;
  };
  std::optional<number_range> unitless_;
  name_index names_;
};

}  // namespace flyball::cli

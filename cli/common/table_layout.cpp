#include "common/table_layout.hpp"

#include <algorithm>
#include <cstddef>
#include <set>
#include <stdexcept>
#include <vector>

#include <fmt/core.h>

#include "command.hpp"
#include "common/blank_columns.hpp"
#include "common/time_units.hpp"
#include "common/timestamp.hpp"
#include "support/csv.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

bool has_comma(std::string_view text) { return text.find(',') != std::string_view::npos; }

bool is_amount(std::string_view cell) {
  return detail::is_number(cell) || !split_duration(cell).empty() || !split_clock(cell).empty();
}

// A line as it would be if blanks separated its cells.
struct sampled_line {
  std::size_t number = 0;
  std::string_view text;
  std::size_t cells = 0;
  std::size_t values = 0;
  std::string_view with_comma{};  // the first amount that has one
  bool separating_comma = false;  // outside amounts, dates and quotes
};

sampled_line sample_line(std::size_t number, std::string_view text) {
  constexpr std::size_t most_cells = 100;
  sampled_line line{.number = number, .text = text};
  for (; line.cells < most_cells; ++line.cells) {
    const std::string_view cell = take_cell(text);
    if (cell.empty()) break;
    const bool quoted = cell.starts_with('"') && cell.find('"', 1) == cell.size() - 1;
    line.values += is_table_value(quoted ? cell.substr(1, cell.size() - 2) : cell) ? 1U : 0U;
    if (!has_comma(cell) || quoted) continue;
    if (!is_amount(cell) || cell.starts_with(',') || cell.ends_with(',')) {
      line.separating_comma = true;
    } else if (line.with_comma.empty()) {
      line.with_comma = cell;
    }
  }
  return line;
}

struct line_sample {
  std::optional<sampled_line> above;  // the last line before any value
  std::vector<sampled_line> data;
};

line_sample sample_lines(std::string_view text) {
  constexpr std::size_t most_lines = 1000;
  line_sample sample;
  for (std::size_t number = 1; !text.empty() && number <= most_lines; ++number) {
    const sampled_line line = sample_line(number, take_line(text));
    if (line.cells == 0) continue;
    // A title may have a number among its words.
    const bool may_be_title =
        line.values == 0 || (number == 1 && line.values < line.cells && line.with_comma.empty());
    if (sample.data.empty() && may_be_title) {
      sample.above = line;
    } else {
      sample.data.push_back(line);
    }
  }
  return sample;
}

enum class comma_role : std::uint8_t { separator, in_number, likely_in_number, unknown };

comma_role role_of_commas(const line_sample& sample) {
  std::size_t fractions = 0;
  std::size_t flags = 0;
  std::size_t zero_ended = 0;
  std::set<std::size_t> lengths;
  for (const sampled_line& line : sample.data) {
    if (line.with_comma.empty()) continue;
    const std::string_view rest = line.with_comma.substr(line.with_comma.find(',') + 1);
    const std::string_view digits = rest.substr(0, rest.find_first_not_of("0123456789"));
    if (digits.size() > 1 && digits.starts_with('0')) return comma_role::in_number;
    ++fractions;
    flags += rest == "0" || rest == "1" ? 1U : 0U;
    zero_ended += digits.size() > 1 && digits.ends_with('0') ? 1U : 0U;
    lengths.insert(digits.size());
  }
  if (flags == sample.data.size()) return comma_role::separator;
  // Programs write a fixed number of decimals, or else drop the zeros at the end.
  constexpr std::size_t slips = 2;
  if (lengths.size() > 1 && zero_ended > slips) return comma_role::unknown;
  const sampled_line& first = sample.data.front();
  const bool headed = sample.above && sample.above->number + 1 == first.number &&
                      (first.cells == 1 || first.cells == sample.above->cells);
  const bool some_whole = fractions < sample.data.size() && zero_ended == 0;
  if (headed) return comma_role::in_number;
  return some_whole ? comma_role::likely_in_number : comma_role::unknown;
}

}  // namespace

bool is_table_value(std::string_view cell) { return is_amount(cell) || parse_timestamp(cell); }

char choose_separator(std::string_view text, const std::string& source, columns_wanted wanted,
                      std::optional<detail::decimal_mark> mark) {
  constexpr char lone_column = ';';
  const std::optional<char> guess = detail::guess_separator(text);
  if (guess && (guess != ',' || detail::declared_separator(text))) return *guess;
  const line_sample sample = sample_lines(text);
  if (sample.data.empty()) return ',';
  const auto most = [&](auto holds) {
    return 2 * std::ranges::count_if(sample.data, holds) > std::ssize(sample.data);
  };
  const bool spaced = most([](const sampled_line& line) { return line.cells > 1; });
  const char otherwise = spaced ? blank_separator : lone_column;
  if (!guess) return otherwise;

  const auto example = std::ranges::find_if(
      sample.data, [](const sampled_line& line) { return !line.with_comma.empty(); });
  if (example == sample.data.end() || (sample.above && has_comma(sample.above->text)) ||
      std::ranges::any_of(sample.data, &sampled_line::separating_comma) ||
      (wanted == columns_wanted::several && !spaced)) {
    return ',';
  }
  if (mark == detail::decimal_mark::comma) return otherwise;
  const bool grouped = std::ranges::all_of(sample.data, [](const sampled_line& line) {
    const std::string_view cell = line.with_comma;
    return cell.empty() ||
           detail::parse_marked_number(cell.substr(0, cell.find_last_of("0123456789") + 1),
                                       detail::decimal_mark::point);
  });
  if (mark) return grouped ? otherwise : ',';

  const comma_role role = role_of_commas(sample);
  if (role == comma_role::separator) return ',';
  if (role == comma_role::likely_in_number) {
    complain(
        fmt::format("warning: {} line {}: '{}' is taken as one number; --separator , makes it two",
                    source, example->number, detail::excerpt(example->with_comma)));
  }
  if (role != comma_role::unknown) return otherwise;
  throw std::runtime_error(fmt::format(
      "{} line {}: '{}' may be one number or two columns; say --separator , for columns, "
      "--decimal-mark , for a decimal comma{}, or add a header",
      source, example->number, detail::excerpt(example->with_comma),
      grouped ? ", --decimal-mark . for a thousands separator" : ""));
}

}  // namespace flyball::cli

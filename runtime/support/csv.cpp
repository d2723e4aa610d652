#include "support/csv.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <cmath>
#include <stdexcept>
#include <utility>

#include "support/files.hpp"
#include "support/text.hpp"

namespace flyball::detail {
namespace {

std::size_t filled(const csv_row& row) {
  return row.fields.size() - static_cast<std::size_t>(std::ranges::count(row.fields, ""));
}

bool same_word(std::string_view one, std::string_view other) {
  const auto lower = [](char letter) { return std::tolower(static_cast<unsigned char>(letter)); };
  return std::ranges::equal(one, other, {}, lower, lower);
}

// Such as n/a or #DIV/0!, or in full-width digits. No column is headed so.
bool is_failed_value(std::string_view field) {
  constexpr std::array missing{"n/a", "#n/a", "na", "null", "none", "-"};
  return std::ranges::any_of(missing, [&](const char* word) { return same_word(field, word); }) ||
         (field.starts_with('#') && field.find_first_of("!?") == field.size() - 1) ||
         (field >= "\uFF10" && field < "\uFF1A");
}

// Also such as timeout, 12 apples or about 1.5, which may be headings.
bool is_spoilt_number(std::string_view field) {
  return is_failed_value(field) || same_word(field, "error") || same_word(field, "timeout") ||
         field.find_first_of("0123456789") == 0 || is_number(field.substr(field.rfind(' ') + 1));
}

[[noreturn]] void refuse_table(const std::string& source, std::string_view fault) {
  throw std::runtime_error("flyball: " + source + " " + std::string(fault));
}

}  // namespace

void require_table_text(std::string_view text, const std::string& source) {
  constexpr std::size_t most_lines = 5'000'000;
  if (text.find('\0') != std::string_view::npos) refuse_table(source, "is not text");
  for (const char ending : {'\n', '\r'}) {
    std::size_t lines = 0;
    for (std::size_t at = text.find(ending); at < text.size(); at = text.find(ending, at + 1)) {
      if (++lines <= most_lines) continue;
      refuse_table(source, "has more than the limit of " + std::to_string(most_lines) + " lines");
    }
  }
}

csv_reader::csv_reader(std::string_view text, std::string source_name, const csv_dialect& dialect)
    : source(std::move(source_name)), dialect_(dialect), rows_(text, ',') {
  require_table_text(text, source);
  if (!dialect_.separator) dialect_.separator = guess_separator(text).value_or(',');
  rows_ = csv_splitter(text, *dialect_.separator);
  survey();
  width_ == 1 ? skip_titles_of_list() : skip_titles();
  if (csv_row first; starts_with_header() && rows_.next(first)) {
    fit_to_width(first);
    header = std::move(first.fields);
  }
}

void csv_reader::survey() {
  csv_splitter rows = rows_;
  width_tally widths;
  for (csv_row row; rows.next(row);) {
    widths.add(row.fields.size());
    note_marks(row);
  }
  if (!rows.fault().empty()) refuse(rows.fault());
  width_ = widths.usual();
  any_decimal_comma_ = std::ranges::any_of(marks_, &marks_seen::comma);
}

void csv_reader::note_marks(const csv_row& row) {
  marks_.resize(std::max(marks_.size(), row.fields.size()));
  for (std::size_t i = 0; i < row.fields.size(); ++i) {
    const std::string_view field = row.fields[i];
    marks_seen& seen = marks_[i];
    seen.none = seen.none || parse_number<long long>(field);
    const bool may_tell = (!seen.point && field.find('.') != std::string_view::npos) ||
                          (!seen.comma && field.find(',') != std::string_view::npos);
    if (!may_tell || !dialect_.is_value(field)) continue;
    const std::string_view digits = field.substr(0, field.find_last_of("0123456789") + 1);
    const bool point = parse_marked_number(digits, decimal_mark::point).has_value();
    const bool comma = parse_marked_number(digits, decimal_mark::comma).has_value();
    if (point != comma) (point ? seen.point : seen.comma) = true;
  }
}

// Whether the mark in the likes of 1,234 or 1.234 is known to be a decimal one.
bool csv_reader::shows_decimal_mark(std::size_t column, decimal_mark mark) const {
  const marks_seen seen = marks_.at(column);
  const bool comma = mark == decimal_mark::comma;
  if (seen.point || seen.comma) return comma ? !seen.point : !seen.comma;
  // Spreadsheets put semicolons between fields where they write decimal commas.
  const bool semicolons = dialect_.separator == ';' && width_ > 1;
  if (comma) return semicolons || any_decimal_comma_;
  return !any_decimal_comma_ && (!semicolons || !seen.none);
}

// A title is a lone cell, or is narrower than the table.
void csv_reader::skip_titles() {
  csv_splitter rows = rows_;
  csv_splitter at_above = rows;
  csv_row above;
  for (csv_row row;; std::swap(above, row)) {
    const csv_splitter here = rows;
    if (!rows.next(row)) return;
    if (row.fields.size() < width_ || filled(row) <= 1) {
      at_above = here;
      continue;
    }
    rows_ = here;
    if (above.fields.empty() || above.line + 1 != row.line || starts_with_header()) return;
    if (above.fields.size() == width_ && above.fields.front().empty()) {
      header = std::move(above.fields);  // of a series with an index
    } else if (filled(above) > 1 || std::ranges::any_of(above.fields, dialect_.is_value)) {
      rows_ = at_above;  // a header or data that lacks a field, which is to be reported
    }
    return;
  }
}

// Above a lone column of values, a title is whatever precedes the header.
void csv_reader::skip_titles_of_list() {
  csv_splitter rows = rows_;
  csv_splitter start = rows_;
  std::size_t words = 0;
  csv_row row;
  for (;; ++words) {
    const csv_splitter here = rows;
    if (!rows.next(row)) return;
    if (dialect_.is_value(row.fields[0])) break;
    // A bad first value stays, to be reported, and is not taken for the header.
    if (words == 0 || !is_spoilt_number(row.fields[0])) start = filled(row) == 1 ? here : rows;
  }
  std::size_t values = 1;
  while (values + 1 < words && rows.next(row)) values += dialect_.is_value(row.fields[0]) ? 1U : 0U;
  if (values + 1 >= words) rows_ = start;  // or else it is a column of words
}

// A header has only words, or a word above a number. Other rows with words are data with names.
bool csv_reader::starts_with_header() const {
  csv_splitter rows = rows_;
  csv_row first;
  if (!header.empty() || !rows.next(first)) return false;
  if (std::ranges::none_of(first.fields, [this](const std::string& field) {
        return dialect_.is_value(field) || is_failed_value(field);
      })) {
    return true;
  }
  csv_row second;
  if (width_ == 1 || !rows.next(second)) return false;
  bool word_above_number = false;
  for (std::size_t i = 0; i < std::min(first.fields.size(), second.fields.size()); ++i) {
    const std::string& upper = first.fields[i];
    const std::string& lower = second.fields[i];
    if (upper.empty() || is_number(upper) || is_failed_value(upper)) continue;
    if (is_number(lower)) {
      word_above_number = true;
    } else if (dialect_.is_value(upper) && dialect_.is_value(lower)) {
      return false;  // as for two dates
    }
  }
  return word_above_number;
}

void csv_reader::fit_to_width(csv_row& row) const {
  while (row.fields.size() > width_ && row.fields.back().empty()) row.fields.pop_back();
  if (row.fields.size() == width_) return;
  std::string start;
  for (std::size_t i = 0; i < std::min(row.fields.size(), width_ + 1); ++i) {
    if (i > 0) start += dialect_.separator == '\t' ? ' ' : *dialect_.separator;
    start += excerpt(row.fields[i]);
  }
  refuse("line " + std::to_string(row.line) + " has " + std::to_string(row.fields.size()) +
         " field(s) where most lines have " + std::to_string(width_) + ": '" + excerpt(start) +
         "'; give every line the same columns, and quote values that contain the separator");
}

std::optional<csv_row> csv_reader::first_row() const {
  csv_splitter rows = rows_;
  csv_row row;
  if (!rows.next(row)) return std::nullopt;
  fit_to_width(row);
  return row;
}

void csv_reader::for_each_row(const std::function<void(const csv_row&)>& visit) const {
  csv_splitter rows = rows_;
  for (csv_row row; rows.next(row);) {
    fit_to_width(row);
    visit(row);
  }
}

std::optional<std::size_t> csv_reader::find(std::string_view column) const {
  for (std::size_t i = 0; i < header.size(); ++i) {
    if (same_word(header[i], column)) return i;
  }
  return std::nullopt;
}

double csv_reader::number(const csv_row& row, std::size_t column, std::string_view part) const {
  const bool has_comma = part.find(',') != std::string_view::npos;
  const decimal_mark mark =
      dialect_.mark.value_or(has_comma ? decimal_mark::comma : decimal_mark::point);
  std::optional<double> value = parse_marked_number(part, mark);
  // Programs write a fixed number of decimals, or else drop the zeros at the end.
  const marks_seen seen = marks_.at(column);
  const bool looks_grouped = seen.none && !seen.point && !seen.comma && part.ends_with('0');
  if (!dialect_.mark && (!value || looks_grouped || !shows_decimal_mark(column, mark))) {
    const std::optional<double> other =
        parse_marked_number(part, has_comma ? decimal_mark::point : decimal_mark::comma);
    if (!value) value = other;
    if (other && std::isfinite(*other) && other != value) {
      reject(row, column,
             "may have a decimal mark or a thousands separator; " +
                 std::string(dialect_.how_to_settle_mark));
    }
  }
  if (!value || !std::isfinite(*value)) reject(row, column, "is not a number");
  return *value;
}

bool csv_reader::flag(const csv_row& row, std::size_t column) const {
  const std::string& field = row.fields.at(column);
  std::optional<double> value = parse_marked_number(field, decimal_mark::comma);
  if (value != 0.0 && value != 1.0) value = parse_marked_number(field, decimal_mark::point);
  if (value == 1.0 || field == "t" || same_word(field, "true") || same_word(field, "yes"))
    return true;
  if (value == 0.0 || field == "f" || same_word(field, "false") || same_word(field, "no"))
    return false;
  reject(row, column, "is none of 1, 0, true, false, yes and no");
}

void csv_reader::reject(const csv_row& row, std::size_t column, std::string_view fault) const {
  const bool named = column < header.size() && !header[column].empty();
  refuse("line " + std::to_string(row.line) + ", column " +
         (named ? excerpt(header[column]) : std::to_string(column + 1)) + ": '" +
         excerpt(row.fields.at(column)) + "' " + std::string(fault));
}

void csv_reader::refuse(std::string_view fault) const { refuse_table(source, fault); }

csv_table::csv_table(std::string_view text, std::string source_name)
    : csv_reader(text, std::move(source_name)) {
  for_each_row([this](const csv_row& row) { rows.push_back(row); });
}

csv_table read_csv(const std::filesystem::path& path, std::size_t most_bytes) {
  return {read_text_file(path, most_bytes), path.string()};
}

std::string excerpt(std::string_view text) {
  constexpr std::size_t longest = 40;
  const std::string_view start = text.substr(0, longest);
  const std::string_view shown = start.substr(0, start.find_first_of("\r\n"));
  return valid_utf8(shown) + (shown.size() < text.size() ? "..." : "");
}

std::string csv_line(const std::vector<std::string>& fields) {
  std::string line;
  for (const std::string& field : fields) {
    if (&field != fields.data()) line += ',';
    const bool quoted = field.find_first_of(",\"\r\n") != std::string::npos || trim(field) != field;
    if (quoted) line += '"';
    for (const char letter : field) line.append(letter == '"' ? 2 : 1, letter);
    if (quoted) line += '"';
  }
  return line + '\n';
}

}  // namespace flyball::detail

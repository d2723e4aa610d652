#include "common/input_table.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <cstdio>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include "common/blank_columns.hpp"
#include "common/summary_rows.hpp"
#include "support/files.hpp"
#include "support/text.hpp"

namespace flyball::cli {
namespace {

constexpr std::size_t largest_input_table = std::size_t{256} << 20U;

// Not through /dev/stdin, which cannot be opened for a socket.
std::string read_standard_input() {
  std::string bytes;
  std::array<char, 16384> block{};
  while (const std::size_t got = std::fread(block.data(), 1, block.size(), stdin)) {
    if (bytes.size() + got > largest_input_table) {
      throw std::runtime_error(
          fmt::format("standard input is larger than the limit of {} bytes", largest_input_table));
    }
    bytes.append(block.data(), got);
  }
  if (std::ferror(stdin) != 0) detail::throw_file_error("read", "standard input");
  return detail::decode_text(std::move(bytes));
}

std::optional<char> given_separator(const arguments& given) {
  const std::optional<std::string> text = given.text("--separator");
  if (!text) return std::nullopt;
  if (text == "tab" || text == "\\t") return '\t';
  if (text == "blank") return blank_separator;
  if (text->size() == 1 && text->find_first_of("\"\r\n") != 0) return text->front();
  throw std::invalid_argument(
      fmt::format("--separator must be one character, tab or blank, not '{}'", *text));
}

std::optional<detail::decimal_mark> given_decimal_mark(const arguments& given) {
  const std::optional<std::string> text = given.text("--decimal-mark");
  if (!text) return std::nullopt;
  if (text == ".") return detail::decimal_mark::point;
  if (text == ",") return detail::decimal_mark::comma;
  throw std::invalid_argument(fmt::format("--decimal-mark must be . or , and not '{}'", *text));
}

// psql and others rule the header off, and count the rows below the last. Line numbers stay.
void blank_out_rules(std::string& text) {
  for (std::string_view rest = text; !rest.empty();) {
    const std::string_view line = take_line(rest);
    const bool is_rule = line.find_first_not_of("-+| ") == std::string_view::npos &&
                         line.find("---") != std::string_view::npos;
    const bool is_count = line.starts_with('(') && (line.ends_with(" rows)") || line == "(1 row)");
    if (is_rule || is_count)
      std::fill_n(text.begin() + (line.data() - text.data()), line.size(), ' ');
  }
}

}  // namespace

parameter separator_option() {
  return {"--separator", "CHAR", "Between columns: a character, tab or blank (default: detected)"};
}

parameter decimal_mark_option() {
  return {"--decimal-mark", ".|,", "Settles what numbers like 1,234 mean (default: detected)"};
}

parameter all_rows_flag() {
  return {"--all-rows", "", "Take every row as data, even one that looks like a total"};
}

heading::heading(std::string_view text) {
  constexpr std::size_t longest = 1000;
  std::size_t last_word = 0;
  char before = ' ';
  const auto is_kept = [](char one) {
    const auto code = static_cast<unsigned char>(one);
    return std::isalnum(code) != 0 || code > 127;
  };
  for (const char one : text.substr(0, longest)) {
    const bool hump = before >= 'a' && before <= 'z' && one >= 'A' && one <= 'Z';
    if (is_kept(one) && (hump || !is_kept(before))) last_word = letters.size();
    if (is_kept(one)) letters += static_cast<char>(std::tolower(static_cast<unsigned char>(one)));
    before = one;
  }
  unit = find_time_unit(std::string_view(letters).substr(last_word));
  name = unit ? letters.substr(0, last_word) : letters;
}

input_table::input_table(const arguments& given, std::string_view file, columns_wanted wanted,
                         access_logs logs)
    : takes_all_rows_(given.has("--all-rows")),
      csv_(open(given, given.text(file).value(), wanted, logs)) {}

detail::csv_reader input_table::open(const arguments& given, const std::string& path,
                                     columns_wanted wanted, access_logs logs) {
  detail::csv_dialect dialect{.separator = given_separator(given),
                              .mark = given_decimal_mark(given),
                              .is_value = is_table_value,
                              .how_to_settle_mark = "say --decimal-mark . or --decimal-mark ,"};
  const std::string source = path == "-" ? "standard input" : path;
  text_ = path == "-" ? read_standard_input() : detail::read_text_file(path, largest_input_table);
  detail::require_table_text(text_, source);  // before any time goes into it
  blank_out_rules(text_);
  const bool is_log = !dialect.separator && is_access_log(text_);
  if (is_log && logs == access_logs::by_client_and_time) {
    format_ = table_format::access_log;
    text_ = access_log_to_tabs(text_);
  } else {
    if (is_log) dialect.separator = blank_separator;
    if (!dialect.separator)
      dialect.separator = choose_separator(text_, source, wanted, dialect.mark);
    if (dialect.separator == blank_separator && !detail::declared_separator(text_)) {
      format_ = table_format::blank_separated;
      text_ = blanks_to_tabs(text_);
    }
  }
  if (format_ != table_format::delimited) dialect.separator = '\t';
  return {text_, source, dialect};
}

std::size_t input_table::column(const std::string& name) const {
  std::optional<std::size_t> found = csv_.find(name);
  const std::size_t number = detail::parse_number<std::size_t>(name).value_or(0);
  if (!found && number >= 1 && number <= csv_.width()) return number - 1;
  const std::string letters = heading(name).letters;
  for (std::size_t i = 0; i < csv_.header.size() && !found && !letters.empty(); ++i) {
    if (heading(csv_.header[i]).letters == letters) found = i;
  }
  if (!found) csv_.refuse(fmt::format("has no column '{}'; it has {}", name, list_columns()));
  if (std::ranges::count(csv_.header, csv_.header[*found]) > 1) {
    csv_.refuse(fmt::format("has several columns '{}'; give the number of one", name));
  }
  return *found;
}

std::string input_table::list_columns() const {
  constexpr std::size_t longest = 200;
  if (csv_.header.empty()) {
    return csv_.width() == 1 ? "one column" : fmt::format("1 to {}", csv_.width());
  }
  std::string list;
  for (const std::string& name : csv_.header) {
    if (list.size() > longest) return list + ", ...";
    list += (list.empty() ? "" : ", ") + detail::excerpt(name);
  }
  return list;
}

std::optional<time_unit> input_table::unit_of(std::size_t column) const {
  return csv_.header.empty() ? std::nullopt : heading(csv_.header[column]).unit;
}

void input_table::for_each_row(const std::function<void(const detail::csv_row&)>& visit) const {
  if (const auto summary = takes_all_rows_ ? std::nullopt : find_summary_row(csv_)) {
    if (summary->is_certain) {
      csv_.reject(summary->row, summary->column,
                  "marks a summary of other rows; remove that line, or say --all-rows");
    }
    warn(fmt::format("has '{}' in line {}, which is taken as data and not as a summary",
                     summary->row.fields[summary->column], summary->row.line));
  }
  csv_.for_each_row(visit);
}

void input_table::reject_line(std::size_t line, std::size_t column, std::string_view fault) const {
  csv_.for_each_row([&](const detail::csv_row& row) {
    if (row.line == line) csv_.reject(row, column, fault);
  });
  throw std::logic_error("no row starts at that line");
}

void input_table::warn(std::string_view doubt) const {
  fmt::print(stderr, "flyball: warning: {} {}\n", csv_.source, doubt);
}

double input_table::duration(const detail::csv_row& row, std::size_t column,
                             std::span<const duration_part> parts, const time_unit& unit) const {
  double sum = 0;
  for (const duration_part& part : parts) {
    sum += part.unit.convert(csv_.number(row, column, part.number), unit);
  }
  return sum;
}

}  // namespace flyball::cli

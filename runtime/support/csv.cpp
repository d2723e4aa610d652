#include "support/csv.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <cmath>
#include <limits>
#include <map>
#include <stdexcept>
#include <utility>

#include "support/files.hpp"
#include "support/text.hpp"

namespace flyball::detail {
namespace {

constexpr std::size_t rows_to_guess_from = 200;

class splitter {
 public:
  splitter(std::string_view text, char separator) : rest_(text), separator_(separator) {}

  // Leaves out rows with nothing in them.
  std::vector<csv_row> rows(std::size_t most = std::numeric_limits<std::size_t>::max()) {
    std::vector<csv_row> found;
    while (!rest_.empty() && found.size() < most) {
      csv_row row{.line = line_, .fields = {field()}};
      while (skip(separator_)) row.fields.push_back(field());
      skip('\r');
      skip('\n');
      ++line_;
      if (!std::ranges::all_of(row.fields, &std::string::empty)) found.push_back(std::move(row));
    }
    return found;
  }

  // The line of a quote that the text ends in.
  [[nodiscard]] std::optional<std::size_t> open_quote() const { return open_quote_; }

 private:
  bool skip(char letter) {
    const bool there = rest_.starts_with(letter);
    if (there) rest_.remove_prefix(1);
    return there;
  }

  std::string_view take_until(std::string_view stops) {
    const std::string_view taken = rest_.substr(0, rest_.find_first_of(stops));
    rest_.remove_prefix(taken.size());
    return taken;
  }

  std::string field() {
    while (skip(' ')) {
    }
    std::string value;
    if (skip('"')) {
      for (;; value += '"') {
        value += take_until("\"");
        if (!skip('"')) open_quote_ = line_;
        if (!skip('"')) break;
      }
      line_ += static_cast<std::size_t>(std::ranges::count(value, '\n'));
    }
    return value += trim(take_until(std::string{separator_, '\r', '\n'}));
  }

  std::string_view rest_;
  char separator_;
  std::size_t line_ = 1;
  std::optional<std::size_t> open_quote_;
};

// The most common number of fields, and how many rows have it.
std::pair<std::size_t, std::size_t> usual_width(const std::vector<csv_row>& rows) {
  std::map<std::size_t, std::size_t> counts;
  for (const csv_row& row : rows) ++counts[row.fields.size()];
  std::pair<std::size_t, std::size_t> usual{0, 0};
  for (const auto& entry : counts) {
    if (entry.second >= usual.second) usual = entry;
  }
  return usual;
}

// The one that splits most rows alike. A comma comes last, as it may be a decimal mark.
char guess_separator(std::string_view text) {
  char best = ',';
  std::size_t most = 0;
  for (const char separator : {'\t', ';', '|', ','}) {
    const auto [width, rows] = usual_width(splitter(text, separator).rows(rows_to_guess_from));
    if (width > 1 && rows > most) {
      best = separator;
      most = rows;
    }
  }
  return best;
}

std::size_t filled(const csv_row& row) {
  return row.fields.size() - static_cast<std::size_t>(std::ranges::count(row.fields, ""));
}

bool same_word(std::string_view one, std::string_view other) {
  const auto lower = [](char letter) { return std::tolower(static_cast<unsigned char>(letter)); };
  return std::ranges::equal(one, other, {}, lower, lower);
}

std::optional<double> number_with_either_mark(std::string field) {
  std::ranges::replace(field, ',', '.');
  return parse_number<double>(std::string_view(field).substr(field.starts_with('+') ? 1 : 0));
}

bool is_word(const std::string& field) { return !field.empty() && !is_number(field); }

// As in 12,345, but not in 0,345 or 12,34.
bool may_group_thousands(std::string_view field) {
  if (field.starts_with('-') || field.starts_with('+')) field.remove_prefix(1);
  const std::size_t comma = field.find(',');
  return comma >= 1 && comma <= 3 && field.size() == comma + 4 && !field.starts_with('0');
}

bool shows_decimal_comma(const csv_row& row) {
  return std::ranges::any_of(row.fields, [](const std::string& field) {
    return field.find(',') != std::string::npos && !may_group_thousands(field) && is_number(field);
  });
}

// Whether most lines are one number each, under no header that has a comma.
bool is_list_of_numbers(std::string_view text) {
  const std::vector<csv_row> lines = splitter(text, ';').rows(rows_to_guess_from);
  const auto lone_number = [](const csv_row& line) {
    return line.fields.size() == 1 && is_number(line.fields[0]);
  };
  const auto first = std::ranges::find_if(lines, lone_number);
  if (first != lines.begin() && std::prev(first)->fields[0].find(',') != std::string::npos) {
    return false;
  }
  // A second column of flags is no fraction.
  const auto flagged = [](const csv_row& line) {
    return line.fields[0].ends_with(",0") || line.fields[0].ends_with(",1");
  };
  return !std::all_of(first, lines.end(), flagged) &&
         2 * std::count_if(first, lines.end(), lone_number) > lines.end() - first;
}

// Such as n/a, #DIV/0!, 12 ms or about 1.5.
bool is_spoilt_number(std::string_view field) {
  constexpr std::array missing{"n/a", "#n/a", "na", "null", "none", "-", "error", "timeout"};
  const auto digit = [](char letter) { return letter >= '0' && letter <= '9'; };
  const bool wide_digit = field >= "\uFF10" && field < "\uFF1A";
  const std::string last_word(field.substr(field.rfind(' ') + 1));
  return std::ranges::any_of(missing, [&](const char* word) { return same_word(field, word); }) ||
         (field.starts_with('#') && field.find_first_of("!?") == field.size() - 1) ||
         (!field.empty() && digit(field.front())) || wide_digit || is_number(last_word);
}

// A title is a lone cell, or is narrower than the table. Above a lone column of numbers, it is
// whatever precedes the header.
void drop_titles(std::vector<csv_row>& rows, std::size_t width) {
  auto first = std::ranges::find_if(rows, [width](const csv_row& row) {
    return width == 1 ? is_number(row.fields[0]) : row.fields.size() >= width && filled(row) > 1;
  });
  if (first == rows.end()) return;
  if (width == 1) {
    const auto numbers = std::count_if(first, rows.end(),
                                       [](const csv_row& row) { return is_number(row.fields[0]); });
    if (numbers < first - rows.begin() - 1) return;  // a column of words
    // A bad first value stays, to be reported, and is not taken for the header.
    while (first - rows.begin() > 1 && is_spoilt_number(std::prev(first)->fields[0])) --first;
    if (first != rows.begin() && filled(*std::prev(first)) == 1) --first;
  }
  rows.erase(rows.begin(), first);
}

// A header has only words, or a word above a number. Other rows with words are data with names.
bool starts_with_header(const std::vector<csv_row>& rows) {
  if (rows.empty()) return false;
  const std::vector<std::string>& first = rows.front().fields;
  if (std::ranges::none_of(first, is_number)) return true;
  for (std::size_t i = 0; i < first.size() && rows.size() > 1; ++i) {
    if (is_word(first[i]) && is_number(rows[1].fields[i])) return true;
  }
  return false;
}

}  // namespace

bool is_number(const std::string& field) { return number_with_either_mark(field).has_value(); }

std::optional<std::size_t> csv_table::find(std::string_view column) const {
  for (std::size_t i = 0; i < header.size(); ++i) {
    if (same_word(header[i], column)) return i;
  }
  return std::nullopt;
}

double csv_table::number(const csv_row& row, std::size_t column) const {
  const std::string& field = row.fields.at(column);
  const std::optional<double> value = number_with_either_mark(field);
  if (!value || !std::isfinite(*value)) reject(row, column, "is not a number");
  if (!decimal_commas && may_group_thousands(field)) {
    reject(row, column, "may have a decimal comma or a thousands mark; write it without a comma");
  }
  return *value;
}

bool csv_table::flag(const csv_row& row, std::size_t column) const {
  const std::string& field = row.fields.at(column);
  const std::optional<double> value = number_with_either_mark(field);
  if (value == 1.0 || same_word(field, "true") || same_word(field, "yes")) return true;
  if (value == 0.0 || same_word(field, "false") || same_word(field, "no")) return false;
  reject(row, column, "is none of 1, 0, true, false, yes and no");
}

void csv_table::reject(const csv_row& row, std::size_t column, std::string_view fault) const {
  const auto excerpt = [](std::string_view text) {
    constexpr std::size_t longest = 40;
    const std::size_t shown = std::min(longest, text.find_first_of("\r\n"));
    return valid_utf8(text.substr(0, shown)) + (shown < text.size() ? "..." : "");
  };
  const bool named = column < header.size() && !header[column].empty();
  throw std::runtime_error("flyball: " + source + (source.empty() ? "line " : " line ") +
                           std::to_string(row.line) + ", column " +
                           (named ? excerpt(header[column]) : std::to_string(column + 1)) + ": '" +
                           excerpt(row.fields.at(column)) + "' " + std::string(fault));
}

csv_table parse_csv(std::string_view text, bare_comma comma) {
  // A row takes a hundred bytes of memory, however short its line.
  constexpr std::ptrdiff_t most_lines = 5'000'000;
  constexpr std::string_view declaration = "sep=";
  if (text.find('\0') != std::string_view::npos) throw std::runtime_error("is not text");
  if (std::max(std::ranges::count(text, '\n'), std::ranges::count(text, '\r')) > most_lines) {
    throw std::runtime_error("has more than the limit of " + std::to_string(most_lines) + " lines");
  }
  const bool declared = text.starts_with(declaration) && text.size() > declaration.size();
  csv_table table;
  table.separator = declared ? text[declaration.size()] : guess_separator(text);
  const bool semicolons = table.separator == ';';
  if (!declared && table.separator == ',' && comma == bare_comma::decimal &&
      is_list_of_numbers(text)) {
    table.separator = ';';
  }
  splitter reader(text, table.separator);
  std::vector<csv_row>& rows = table.rows = reader.rows();
  if (const auto line = reader.open_quote()) {
    throw std::runtime_error("line " + std::to_string(*line) +
                             " opens a quote that is never closed");
  }
  if (declared) rows.erase(rows.begin());

  const std::size_t width = usual_width(rows).first;
  drop_titles(rows, width);
  for (csv_row& row : rows) {
    while (row.fields.size() > width && row.fields.back().empty()) row.fields.pop_back();
    if (row.fields.size() != width) {
      throw std::runtime_error("line " + std::to_string(row.line) + " has " +
                               std::to_string(row.fields.size()) +
                               " field(s) where most lines have " + std::to_string(width));
    }
  }
  table.decimal_commas = semicolons || std::ranges::any_of(rows, shows_decimal_comma);
  if (starts_with_header(rows)) {
    table.header = std::move(rows.front().fields);
    rows.erase(rows.begin());
  }
  return table;
}

csv_table read_csv(const std::filesystem::path& path, std::size_t most_bytes, bare_comma comma) {
  const std::string text = read_text_file(path, most_bytes);
  try {
    csv_table table = parse_csv(text, comma);
    table.source = path.string();
    return table;
  } catch (const std::runtime_error& fault) {
    throw std::runtime_error("flyball: " + path.string() + " " + fault.what());
  }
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

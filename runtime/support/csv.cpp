#include "support/csv.hpp"

#include <algorithm>
#include <cctype>
#include <limits>
#include <map>
#include <stdexcept>
#include <utility>

#include "support/files.hpp"
#include "support/text.hpp"

namespace flyball::detail {
namespace {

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
  constexpr std::size_t sample = 200;
  char best = ',';
  std::size_t most = 0;
  for (const char separator : {'\t', ';', '|', ','}) {
    const auto [width, rows] = usual_width(splitter(text, separator).rows(sample));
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

}  // namespace

std::optional<std::size_t> csv_table::find(std::string_view column) const {
  const auto lower = [](char letter) { return std::tolower(static_cast<unsigned char>(letter)); };
  for (std::size_t i = 0; i < header.size(); ++i) {
    if (std::ranges::equal(header[i], column, {}, lower, lower)) return i;
  }
  return std::nullopt;
}

csv_table parse_csv(std::string_view text) {
  constexpr std::string_view declaration = "sep=";
  if (text.find('\0') != std::string_view::npos) throw std::runtime_error("is not text");
  const bool declared = text.starts_with(declaration) && text.size() > declaration.size();
  csv_table table{.separator = declared ? text[declaration.size()] : guess_separator(text),
                  .header = {},
                  .rows = {}};
  splitter reader(text, table.separator);
  std::vector<csv_row>& rows = table.rows = reader.rows();
  if (const auto line = reader.open_quote()) {
    throw std::runtime_error("line " + std::to_string(*line) +
                             " opens a quote that is never closed");
  }
  if (declared) rows.erase(rows.begin());

  // A title is a lone cell, or is narrower than the table.
  const std::size_t width = usual_width(rows).first;
  const auto first = std::ranges::find_if(rows, [width](const csv_row& row) {
    return row.fields.size() >= width && (width == 1 || filled(row) > 1);
  });
  if (first != rows.end()) rows.erase(rows.begin(), first);
  for (csv_row& row : rows) {
    while (row.fields.size() > width && row.fields.back().empty()) row.fields.pop_back();
    if (row.fields.size() != width) {
      throw std::runtime_error("line " + std::to_string(row.line) + " has " +
                               std::to_string(row.fields.size()) +
                               " field(s) where most lines have " + std::to_string(width));
    }
  }
  const auto is_word = [](const std::string& field) {
    return !field.empty() && !parse_number<double>(field);
  };
  if (!rows.empty() && std::ranges::any_of(rows.front().fields, is_word)) {
    table.header = std::move(rows.front().fields);
    rows.erase(rows.begin());
  }
  return table;
}

csv_table read_csv(const std::filesystem::path& path, std::size_t most_bytes) {
  const std::string text = read_text_file(path, most_bytes);
  try {
    return parse_csv(text);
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

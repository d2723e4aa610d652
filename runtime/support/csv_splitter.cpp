#include "support/csv_splitter.hpp"

#include <algorithm>
#include <utility>

#include "support/text.hpp"

namespace flyball::detail {

csv_splitter::csv_splitter(std::string_view text, char separator)
    : rest_(text), separator_(separator) {
  if (declared_separator(text)) {
    rest_.remove_prefix(std::min(text.find_first_of("\r\n"), text.size()));
  }
}

bool csv_splitter::next(csv_row& row) {
  constexpr std::size_t most_columns = 100'000;
  while (!rest_.empty()) {
    row.line = line_;
    std::size_t width = 0;
    bool filled = false;
    for (bool more = true; more; more = skip(separator_)) {
      if (width == most_columns) {
        note_fault(row.line,
                   "has more than the limit of " + std::to_string(most_columns) + " columns");
        rest_ = {};
        return true;
      }
      std::string& field =
          width < row.fields.size() ? row.fields[width] : row.fields.emplace_back();
      read_field(field);
      filled = filled || !field.empty();
      ++width;
    }
    row.fields.resize(width);
    skip('\r');
    skip('\n');
    ++line_;
    if (filled) return true;
  }
  return false;
}

bool csv_splitter::skip(char letter) {
  const bool there = !rest_.empty() && rest_.front() == letter;
  if (there) rest_.remove_prefix(1);
  return there;
}

void csv_splitter::read_field(std::string& value) {
  const auto take = [this](std::size_t length) {
    const std::string_view taken = rest_.substr(0, length);
    rest_.remove_prefix(taken.size());
    return taken;
  };
  const std::size_t first_line = line_;
  value.clear();
  while (skip(' ')) {
  }
  if (skip('"')) {
    for (;; value += '"') {
      value += take(rest_.find('"'));
      if (!skip('"')) note_fault(first_line, "opens a quote that is never closed");
      if (!skip('"')) break;
    }
    const auto breaks = std::max(std::ranges::count(value, '\n'), std::ranges::count(value, '\r'));
    line_ += static_cast<std::size_t>(breaks);
  }
  std::size_t length = 0;
  for (const char letter : rest_) {
    if (letter == separator_ || letter == '\n' || letter == '\r') break;
    ++length;
  }
  std::string_view bare = take(length);
  if (!bare.empty() && (bare.front() <= ' ' || bare.back() <= ' ')) bare = trim(bare);
  // Two stray quotes would make one field of all the rows between them.
  if (line_ > first_line && !bare.empty()) {
    note_fault(first_line, "opens a quote that ends inside a field of a later line");
  }
  value += bare;
}

void csv_splitter::note_fault(std::size_t line, std::string_view fault) {
  if (fault_.empty()) fault_ = "line " + std::to_string(line) + " " + std::string(fault);
}

std::optional<char> declared_separator(std::string_view text) {
  constexpr std::string_view declaration = "sep=";
  if (!text.starts_with(declaration) || text.size() == declaration.size()) return std::nullopt;
  return text[declaration.size()];
}

std::optional<char> guess_separator(std::string_view text) {
  constexpr std::size_t rows_to_guess_from = 200;
  std::optional<char> best = declared_separator(text);
  if (best) return best;
  std::size_t most = 0;
  csv_row row;
  // A comma comes last, as it may be a decimal mark.
  for (const char separator : {'\t', ';', '|', ','}) {
    csv_splitter rows(text, separator);
    width_tally widths;
    for (std::size_t i = 0; i < rows_to_guess_from && rows.next(row); ++i) {
      widths.add(row.fields.size());
    }
    if (widths.usual() > 1 && widths.rows_of_usual() > most) {
      best = separator;
      most = widths.rows_of_usual();
    }
  }
  return best;
}

void width_tally::add(std::size_t width) {
  if (width >= rows_.size()) rows_.resize(width + 1);
  ++rows_[width];
  if (std::pair(rows_[width], width) > std::pair(rows_[usual_], usual_)) usual_ = width;
}

}  // namespace flyball::detail

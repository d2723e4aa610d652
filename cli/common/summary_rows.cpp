#include "common/summary_rows.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <map>
#include <string>
#include <string_view>

namespace flyball::cli {
namespace {

constexpr auto total_labels = std::to_array<std::string_view>(
    {"total", "totals", "subtotal", "grandtotal", "summe", "gesamt"});
// These are also the names of operations.
constexpr auto statistic_labels = std::to_array<std::string_view>(
    {"sum", "average", "avg", "mean", "median", "min", "max", "count", "stddev", "stdev"});

// Empty if the cell is none.
std::string summary_label(std::string_view cell) {
  constexpr std::size_t longest = 16;
  if (cell.size() > longest) return "";
  std::string letters;
  for (const char letter : cell) {
    const auto code = static_cast<unsigned char>(letter);
    if (std::isdigit(code) != 0 || letter == '/') return "";
    if (std::isalpha(code) != 0) letters += static_cast<char>(std::tolower(code));
  }
  const bool is_label = std::ranges::count(total_labels, letters) > 0 ||
                        std::ranges::count(statistic_labels, letters) > 0;
  return is_label ? letters : "";
}

struct label_use {
  summary_row first;
  std::size_t place = 0;  // of that row, from 1
  std::size_t rows = 0;
};

}  // namespace

// A summary stands once, at the top or below all ordinary rows. A label that is repeated is a name.
std::optional<summary_row> find_summary_row(const detail::csv_reader& table) {
  std::map<std::string, label_use> uses;
  std::size_t rows = 0;
  std::size_t last_ordinary = 0;
  table.for_each_row([&](const detail::csv_row& row) {
    ++rows;
    for (std::size_t column = 0; column < row.fields.size(); ++column) {
      const std::string label = summary_label(row.fields[column]);
      if (label.empty()) continue;
      label_use& use = uses[label];
      if (use.rows++ == 0)
        use = {.first = {.row = row, .column = column}, .place = rows, .rows = 1};
      return;
    }
    last_ordinary = rows;
  });

  std::optional<summary_row> found;
  for (auto& [label, use] : uses) {
    const bool is_total = std::ranges::count(total_labels, label) > 0;
    const bool is_apart = use.place > last_ordinary || (is_total && use.place == 1);
    use.first.is_certain = label == "subtotal" || (use.rows == 1 && is_apart && last_ordinary > 0);
    if (!use.first.is_certain && (!is_total || 2 * use.rows > rows)) continue;
    const auto rank = [](const summary_row& one) {
      return std::pair(!one.is_certain, one.row.line);
    };
    if (!found || rank(use.first) < rank(*found)) found = use.first;
  }
  return found;
}

}  // namespace flyball::cli

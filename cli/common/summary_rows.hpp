// Rows that sum up others, as a spreadsheet or a report adds them.
#pragma once

#include <cstddef>
#include <optional>

#include "support/csv.hpp"

namespace flyball::cli {

struct summary_row {
  detail::csv_row row;
  std::size_t column = 0;   // of its label
  bool is_certain = false;  // or else the label may be a name
};

// By a label such as Total or Average in any cell.
[[nodiscard]] std::optional<summary_row> find_summary_row(const detail::csv_reader& table);

}  // namespace flyball::cli

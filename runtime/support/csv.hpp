// Tables as people and spreadsheets save them: any of comma, semicolon, tab or bar between fields,
// quoted or padded fields, any line ending, blank lines, a "sep=" line, and titles above the
// header.
#pragma once

#include <cstddef>
#include <filesystem>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace flyball::detail {

struct csv_row {
  std::size_t line = 0;  // where it starts, from 1
  std::vector<std::string> fields;
};

struct csv_table {
  char separator = ',';
  std::vector<std::string> header;  // empty if the first row is all numbers
  std::vector<csv_row> rows;        // all equally wide

  // Ignoring case.
  [[nodiscard]] std::optional<std::size_t> find(std::string_view column) const;
};

// Throw std::runtime_error naming the line of an open quote or of a row of the wrong width.
[[nodiscard]] csv_table parse_csv(std::string_view text);
[[nodiscard]] csv_table read_csv(const std::filesystem::path& path, std::size_t most_bytes);

// Comma-separated, quoted where needed, with its line ending.
[[nodiscard]] std::string csv_line(const std::vector<std::string>& fields);

}  // namespace flyball::detail

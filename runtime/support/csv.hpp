// Tables as people and spreadsheets save them: any of comma, semicolon, tab or bar between fields,
// quoted or padded fields, any line ending, blank lines, a "sep=" line, and titles above the
// header.
#pragma once

#include <cstddef>
#include <cstdint>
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
  // Whether 1,234 is a little over one: beside semicolons, or if another field, like 1,5, shows it.
  bool decimal_commas = false;
  std::string source;               // the file, for errors
  std::vector<std::string> header;  // empty if the first row is data
  std::vector<csv_row> rows;        // all equally wide

  // Ignoring case.
  [[nodiscard]] std::optional<std::size_t> find(std::string_view column) const;

  // A finite number, with a decimal point or comma. Rejects anything else.
  [[nodiscard]] double number(const csv_row& row, std::size_t column) const;
  // 1 or 0, true or false, yes or no. Rejects anything else.
  [[nodiscard]] bool flag(const csv_row& row, std::size_t column) const;
  // Throws std::runtime_error: "flyball: FILE line 7, column time: 'x' <fault>".
  [[noreturn]] void reject(const csv_row& row, std::size_t column, std::string_view fault) const;
};

// With a decimal point or comma.
[[nodiscard]] bool is_number(const std::string& field);

// What lines like 1,5 are when no header of two columns says: two fields, or one number.
enum class bare_comma : std::uint8_t { separator, decimal };

// Throw std::runtime_error naming the line of an open quote or of a row of the wrong width, and
// beyond five million lines.
[[nodiscard]] csv_table parse_csv(std::string_view text, bare_comma comma = bare_comma::separator);
[[nodiscard]] csv_table read_csv(const std::filesystem::path& path, std::size_t most_bytes,
                                 bare_comma comma = bare_comma::separator);

// Comma-separated, quoted where needed, with its line ending.
[[nodiscard]] std::string csv_line(const std::vector<std::string>& fields);

}  // namespace flyball::detail

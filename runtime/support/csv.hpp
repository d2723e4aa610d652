// Tables as people and spreadsheets save them: any of comma, semicolon, tab or bar between fields,
// quoted or padded fields, any line ending, blank lines, a "sep=" line, and titles above the
// header. Every fault is a std::runtime_error that names the source, and the line if there is one.
#pragma once

#include <cstddef>
#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "support/csv_number.hpp"
#include "support/csv_splitter.hpp"

namespace flyball::detail {

// What the caller knows of a table. The rest is told from its text.
struct csv_dialect {
  std::optional<char> separator{};
  std::optional<decimal_mark> mark{};
  bool (*is_value)(std::string_view field) = is_number;  // and so no heading
  std::string_view how_to_settle_mark = "write it without a thousands separator";
};

// Refuses binary data, and more than five million lines.
void require_table_text(std::string_view text, const std::string& source);

// The shape of a table, whose rows it reads one at a time. The text must outlive the reading.
class csv_reader {
 public:
  csv_reader(std::string_view text, std::string source_name, const csv_dialect& dialect = {});

  std::string source;               // the file, for errors
  std::vector<std::string> header;  // empty if the first row is data

  [[nodiscard]] std::size_t width() const { return width_; }
  [[nodiscard]] std::optional<csv_row> first_row() const;
  // Refuses a row of another width.
  void for_each_row(const std::function<void(const csv_row&)>& visit) const;

  // Ignoring case.
  [[nodiscard]] std::optional<std::size_t> find(std::string_view column) const;

  // A finite number, with a decimal point or comma. Rejects anything else, and the likes of 1,234
  // unless the table shows whether they have a decimal mark or a thousands separator.
  [[nodiscard]] double number(const csv_row& row, std::size_t column) const {
    return number(row, column, row.fields.at(column));
  }
  // The same for a part of the field.
  [[nodiscard]] double number(const csv_row& row, std::size_t column, std::string_view part) const;
  // 1 or 0, true or false, t or f, yes or no. Rejects anything else.
  [[nodiscard]] bool flag(const csv_row& row, std::size_t column) const;

  // "flyball: FILE line 7, column time: 'x' <fault>"
  [[noreturn]] void reject(const csv_row& row, std::size_t column, std::string_view fault) const;
  // "flyball: FILE <fault>"
  [[noreturn]] void refuse(std::string_view fault) const;

 private:
  struct marks_seen {
    bool point = false;
    bool comma = false;
    bool none = false;  // a whole number
  };

  void survey();
  void note_marks(const csv_row& row);
  [[nodiscard]] bool shows_decimal_mark(std::size_t column, decimal_mark mark) const;
  void skip_titles();
  void skip_titles_of_list();
  [[nodiscard]] bool starts_with_header() const;
  void fit_to_width(csv_row& row) const;

  csv_dialect dialect_;
  csv_splitter rows_;  // at the first row of data
  std::size_t width_ = 0;
  std::vector<marks_seen> marks_;  // in each column, where they can only be decimal marks
  bool any_decimal_comma_ = false;
};

// With all its rows in memory, at a hundred bytes or more each.
class csv_table : public csv_reader {
 public:
  csv_table(std::string_view text, std::string source_name);

  std::vector<csv_row> rows;

 private:
  // These need the text, which may be gone.
  using csv_reader::first_row;
  using csv_reader::for_each_row;
};

[[nodiscard]] csv_table read_csv(const std::filesystem::path& path, std::size_t most_bytes);

// The start of a text, fit for a message of one line.
[[nodiscard]] std::string excerpt(std::string_view text);

// Comma-separated, quoted where needed, with its line ending.
[[nodiscard]] std::string csv_line(const std::vector<std::string>& fields);

}  // namespace flyball::detail

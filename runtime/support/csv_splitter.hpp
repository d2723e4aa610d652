// Cuts delimited text into rows of fields.
#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace flyball::detail {

struct csv_row {
  std::size_t line = 0;  // where it starts, from 1
  std::vector<std::string> fields;
};

// A copy goes on from the same place.
class csv_splitter {
 public:
  // Passes over a "sep=" line.
  csv_splitter(std::string_view text, char separator);

  // False at the end. Leaves out rows with nothing in them, and reuses the memory of `row`.
  bool next(csv_row& row);

  // The first so far, as "line 7 ...": a stray quote, or more than 100,000 columns.
  [[nodiscard]] const std::string& fault() const { return fault_; }

 private:
  bool skip(char letter);
  void read_field(std::string& value);
  void note_fault(std::size_t line, std::string_view fault);

  std::string_view rest_;
  char separator_;
  std::size_t line_ = 1;
  std::string fault_;
};

// The one that a "sep=" line names.
[[nodiscard]] std::optional<char> declared_separator(std::string_view text);
// That, or else the one that splits most of the first rows alike. Empty if none splits most rows.
[[nodiscard]] std::optional<char> guess_separator(std::string_view text);

// Finds the most common number of fields, and of two that are as common, the greater.
class width_tally {
 public:
  void add(std::size_t width);

  [[nodiscard]] std::size_t usual() const { return usual_; }
  [[nodiscard]] std::size_t rows_of_usual() const { return rows_[usual_]; }

 private:
  std::vector<std::size_t> rows_{0};  // by width
  std::size_t usual_ = 0;
};

}  // namespace flyball::detail

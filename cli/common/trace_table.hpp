// What the readers of availability and activity traces share.
#pragma once

#include <algorithm>
#include <cctype>
#include <cmath>
#include <cstddef>
#include <filesystem>
#include <initializer_list>
#include <stdexcept>
#include <string>
#include <string_view>
#include <unordered_map>

#include <fmt/core.h>

#include <flyball/time.hpp>

#include "support/csv.hpp"

namespace flyball::cli {

class trace_table {
 public:
  // `layout` names the columns for error messages.
  trace_table(const std::filesystem::path& path, std::string_view layout)
      : table_(detail::read_csv(path, std::size_t{64} << 20U)), layout_(layout) {
    if (table_.rows.empty()) refuse(fmt::format("has no rows; it needs the columns {}", layout));
  }

  [[nodiscard]] const detail::csv_table& csv() const { return table_; }

  // By any of its names, or by its place in a table without a header.
  [[nodiscard]] std::size_t column(std::initializer_list<std::string_view> names,
                                   std::size_t place) const {
    if (table_.header.empty() && place < table_.rows.front().fields.size()) return place;
    for (const std::string_view name : names) {
      const auto found = std::ranges::find(table_.header, letters_of(name), letters_of);
      if (found != table_.header.end()) {
        return static_cast<std::size_t>(found - table_.header.begin());
      }
    }
    refuse(fmt::format("has no column {}; it needs {}", *names.begin(), layout_));
  }

  [[nodiscard]] seconds time(const detail::csv_row& row, std::size_t column) const {
    // Room for Unix time in seconds, and none for it in milliseconds.
    constexpr double latest = 1e11;
    const double value = table_.number(row, column);
    if (std::abs(value) > latest) table_.reject(row, column, "is too large for a time in seconds");
    return seconds(value);
  }

  // Numbers the names in a column from 0, in order of first appearance.
  [[nodiscard]] std::size_t number_of_name(const detail::csv_row& row, std::size_t column) {
    if (row.fields[column].empty()) table_.reject(row, column, "is empty");
    return names_.try_emplace(row.fields[column], names_.size()).first->second;
  }

  [[noreturn]] void refuse(std::string_view fault) const {
    throw std::runtime_error(fmt::format("{} {}", table_.source, fault));
  }

 private:
  // So that "Start (s)" is start_s.
  [[nodiscard]] static std::string letters_of(std::string_view name) {
    std::string letters;
    for (const char one : name) {
      const int lower = std::tolower(static_cast<unsigned char>(one));
      if (std::isalnum(lower) != 0 || lower > 127) letters += static_cast<char>(lower);
    }
    return letters;
  }

  detail::csv_table table_;
  std::string_view layout_;
  std::unordered_map<std::string, std::size_t> names_;
};

}  // namespace flyball::cli

// Reads measured durations: one on each line, or a column of a table.
#pragma once

#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include <flyball/restart_advice.hpp>

namespace flyball::cli {

struct duration_file {
  std::string column;                   // its heading, if it has one
  std::vector<timed_attempt> attempts;  // with the file's unit as the second
};

// Columns are given by heading, or by number from 1. Throws naming the fault.
[[nodiscard]] duration_file read_durations(const std::filesystem::path& path,
                                           const std::optional<std::string>& column,
                                           const std::optional<std::string>& censored_column);

}  // namespace flyball::cli

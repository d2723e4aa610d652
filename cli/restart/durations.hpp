// Reads measured durations: one on each line, or a column of a table.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include <flyball/restart_advice.hpp>

#include "command.hpp"
#include "common/time_units.hpp"

namespace flyball::cli {

struct duration_file {
  std::string source;
  std::string column;                     // its heading, if it has one
  std::optional<time_unit> unit{};        // if any duration is written with one
  std::vector<timed_attempt> attempts{};  // with the file's unit as the second
};

// From the table that FILE names. Throws naming the fault.
[[nodiscard]] duration_file read_durations(const arguments& given);

}  // namespace flyball::cli

// Columns that blanks separate, as in the output of awk and in a web server's access log.
#pragma once

#include <string>
#include <string_view>

namespace flyball::cli {

// Takes a line and its ending off the front of the text.
[[nodiscard]] std::string_view take_line(std::string_view& text);

// Takes a cell off the front of a line, and is empty at its end. A cell is a word, or is in quotes
// or square brackets. A unit stays with its number, a time and zone with their date, and a remark
// in round brackets with its heading.
[[nodiscard]] std::string_view take_cell(std::string_view& line);

// The same lines with tabs between the cells.
[[nodiscard]] std::string blanks_to_tabs(std::string_view text);

// Whether most of the first lines are in the common or the combined log format.
[[nodiscard]] bool is_access_log(std::string_view text);
// As blanks_to_tabs(), but each line ends at its time, since a request may hold anything.
[[nodiscard]] std::string access_log_to_tabs(std::string_view text);

}  // namespace flyball::cli

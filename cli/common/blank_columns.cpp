#include "common/blank_columns.hpp"

#include <algorithm>
#include <cstddef>

#include "common/time_units.hpp"
#include "common/timestamp.hpp"
#include "support/csv_number.hpp"

namespace flyball::cli {
namespace {

std::size_t past_blanks(std::string_view line, std::size_t at) {
  while (at < line.size() && (line[at] == ' ' || line[at] == '\t')) ++at;
  return at;
}

std::size_t end_of_word(std::string_view line, std::size_t at) {
  if (at < line.size() && line[at] == '"') {
    // A doubled quote stands for one, and so does one after a backslash.
    do {
      at = std::min(line.find('"', at + 1), line.size() - 1) + 1;
    } while (at < line.size() && (line[at] == '"' || line[at - 2] == '\\'));
  } else if (at < line.size() && line[at] == '[') {
    constexpr std::size_t longest = 200;
    if (const std::size_t close = line.substr(at, longest).find(']');
        close != std::string_view::npos) {
      at += close;
    }
  }
  while (at < line.size() && line[at] != ' ' && line[at] != '\t') ++at;
  return at;
}

bool belongs_with(std::string_view cell, std::string_view word, std::string_view both) {
  if (word.starts_with('(')) return word.ends_with(')') && !cell.ends_with(')');
  if (static_cast<unsigned char>(word.front()) > '9' && detail::is_number(cell))
    return find_time_unit(word).has_value();
  // "1 day 02:00:00" is refused whole.
  if (!split_duration(cell).empty())
    return cell.find("day") != std::string_view::npos && !split_clock(word).empty();
  const std::optional<timestamp> date = parse_timestamp(cell);
  if (!date) return false;
  if (word == "AM" || word == "PM") return true;  // to be refused with it
  return (!date->has_zone || word == "UTC") && parse_timestamp(both);
}

// The line up to its time in square brackets, or all of it.
std::string_view up_to_logged_time(std::string_view line) {
  const std::size_t close = line.find("] \"");
  return close == std::string_view::npos ? line : line.substr(0, close + 1);
}

void append_with_tabs(std::string& tabbed, std::string_view line) {
  if (line.starts_with("# ")) line.remove_prefix(1);  // as gnuplot and NumPy mark a header
  for (std::string_view cell = take_cell(line); !cell.empty();) {
    const bool in_brackets = cell.size() > 2 && cell.starts_with('[') && cell.ends_with(']');
    const std::size_t start = tabbed.size();
    tabbed += in_brackets ? cell.substr(1, cell.size() - 2) : cell;
    std::replace(tabbed.begin() + static_cast<std::ptrdiff_t>(start), tabbed.end(), '\t', ' ');
    cell = take_cell(line);
    if (!cell.empty()) tabbed += '\t';
  }
  tabbed += '\n';
}

// "[site] client - user [time]". A user's name may hold blanks, and a client may be a list, as
// X-Forwarded-For gives.
void append_request(std::string& tabbed, std::string_view line) {
  constexpr std::string_view no_identity = " - ";
  const std::size_t identity = line.find(no_identity);
  const std::size_t user = identity + no_identity.size();
  const std::size_t time = line.rfind(" [");
  if (identity == std::string_view::npos || time == std::string_view::npos || time <= user) {
    append_with_tabs(tabbed, line);
    return;
  }
  for (std::size_t at = 0; at < identity; ++at)
    tabbed += line[at] == ' ' && at > 0 && line[at - 1] != ',' ? '\t' : line[at];
  tabbed.append("\t-\t").append(line.substr(user, time - user)).append("\t");
  append_with_tabs(tabbed, line.substr(time));
}

}  // namespace

std::string_view take_line(std::string_view& text) {
  std::size_t length = 0;
  for (const char letter : text) {
    if (letter == '\n' || letter == '\r') break;
    ++length;
  }
  const std::string_view line = text.substr(0, length);
  text.remove_prefix(length);
  if (text.starts_with('\r')) text.remove_prefix(1);
  if (text.starts_with('\n')) text.remove_prefix(1);
  return line;
}

std::string_view take_cell(std::string_view& line) {
  line.remove_prefix(past_blanks(line, 0));
  std::size_t end = end_of_word(line, 0);
  for (std::size_t next = past_blanks(line, end); next < line.size();
       next = past_blanks(line, end)) {
    const std::string_view both = line.substr(0, end_of_word(line, next));
    if (!belongs_with(line.substr(0, end), both.substr(next), both)) break;
    end = both.size();
  }
  const std::string_view cell = line.substr(0, end);
  line.remove_prefix(end);
  return cell;
}

std::string blanks_to_tabs(std::string_view text) {
  std::string tabbed;
  tabbed.reserve(text.size() + 1);
  while (!text.empty()) append_with_tabs(tabbed, take_line(text));
  return tabbed;
}

bool is_access_log(std::string_view text) {
  constexpr std::size_t lines_to_judge_by = 20;
  std::size_t lines = 0;
  std::size_t requests = 0;
  while (!text.empty() && lines < lines_to_judge_by) {
    const std::string_view line = up_to_logged_time(take_line(text));
    if (line.empty()) continue;
    ++lines;
    const std::size_t open = line.rfind(" [");
    if (open == std::string_view::npos || !line.ends_with(']')) continue;
    // A table may quote a log's line in one of its columns.
    const std::string_view first = line.substr(0, line.find(' ') - 1);
    if (line.find_first_of("\"\t") < open || first.find_first_of(",;|") != std::string_view::npos)
      continue;
    if (parse_timestamp(line.substr(open + 2, line.size() - open - 3))) ++requests;
  }
  return 2 * requests > lines;
}

std::string access_log_to_tabs(std::string_view text) {
  std::string tabbed;
  while (!text.empty()) append_request(tabbed, up_to_logged_time(take_line(text)));
  return tabbed;
}

}  // namespace flyball::cli

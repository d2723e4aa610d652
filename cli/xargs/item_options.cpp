#include "xargs/item_options.hpp"

#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <cstring>
#include <limits>
#include <stdexcept>

#include <fmt/core.h>

#include "xargs/foreign_syntax.hpp"

namespace flyball::cli {
namespace {

using item_unit = xargs::item_format::kind;

// More than a command line can hold.
constexpr std::size_t all_that_fit = 1'000'000;
constexpr std::size_t any_count = std::numeric_limits<long>::max();

char read_delimiter(std::string_view text) {
  if (text.size() == 1) return text[0];
  if (text.size() > 1 && text[0] == '\\') {
    const std::size_t named = std::string_view("abfnrtv\\").find(text[1]);
    if (text.size() == 2 && named != std::string_view::npos) return "\a\b\f\n\r\t\v\\"[named];
    const bool is_hex = text[1] == 'x';
    unsigned char code = 0;
    const auto [end, error] =
        std::from_chars(text.begin() + (is_hex ? 2 : 1), text.end(), code, is_hex ? 16 : 8);
    if (error == std::errc() && end == text.end()) return static_cast<char>(code);
  }
  throw std::invalid_argument(fmt::format(
      R"(--delimiter must be one byte, or an escape such as \n, \x1e or \0, not '{}')", text));
}

// What Linux allows for arguments and their pointers, with the headroom that POSIX asks of xargs.
std::size_t room_for_arguments() {
  constexpr long headroom = 2048;
  long room = sysconf(_SC_ARG_MAX) - headroom;
  for (char** one = environ; *one != nullptr; ++one)
    room -= static_cast<long>(std::strlen(*one) + 1 + sizeof(char*));
  return static_cast<std::size_t>(std::max(room, 1L));
}

// -I, -L and -n, of which a later one may cancel an earlier one.
struct grouping {
  std::optional<std::string> marker;
  std::optional<std::size_t> count;
  bool counts_lines = false;
};

std::size_t read_group_count(std::string_view name, std::string_view text, bool gnu) {
  if (name == "--max-lines" && text.empty()) return 1;
  if (text.starts_with('+')) text.remove_prefix(1);
  return std::min(parse_count(name, text, 1, gnu ? any_count : all_that_fit), all_that_fit);
}

grouping read_grouping(const arguments& given, const xargs::settings& asked) {
  grouping found;
  for (const auto& [name, text] : given.in_order()) {
    if (name == "-I" || name == "--replace") {
      if (name == "-I" && text.empty()) throw std::invalid_argument("-I must not be empty");
      if (asked.gnu && std::exchange(found.count, std::nullopt))
        asked.say("-I cancels the -n or -L before it");
      found.marker = text.empty() ? "{}" : text;
    }
    if (name != "--max-args" && name != "-L" && name != "--max-lines") continue;
    const std::size_t count = read_group_count(name, text, asked.gnu);
    found.counts_lines = name != "--max-args";
    if (asked.gnu && found.marker) {
      if (count == 1 && !found.counts_lines) continue;
      asked.say(fmt::format("{} cancels the -I before it", name));
      found.marker.reset();
    }
    found.count = count;
  }
  return found;
}

void read_format(const arguments& given, xargs::settings& asked) {
  xargs::item_format& format = asked.format;
  for (const auto& [name, text] : given.in_order()) {
    if (name == "-E" || name == "--eof") format.end_marker = text;
    if (name != "--null" && name != "--delimiter") continue;
    format.unit = item_unit::delimited;
    format.delimiter = name == "--null" ? '\0' : read_delimiter(text);
  }
  format.decodes = !asked.gnu && format.unit != item_unit::delimited;
  if (format.unit == item_unit::delimited && !std::exchange(format.end_marker, "").empty())
    asked.say("-E has no effect with -0 or -d");
}

void read_length(const arguments& given, xargs::settings& asked) {
  constexpr std::size_t gnu_default = std::size_t{128} << 10U;
  const std::optional<std::size_t> stated = given.count("--max-chars", 1, any_count);
  if (!stated && !asked.gnu) return;
  const std::size_t room = room_for_arguments();
  const std::size_t most = std::min(stated.value_or(gnu_default), room);
  if (stated > room) asked.say(fmt::format("the system allows -s {} at most", room));
  asked.size.most_chars = most;
  asked.size.most_bytes = room;
  const std::size_t taken = asked.command.appends() ? asked.command.fixed_chars() : 1;
  if (taken > most) {
    throw std::invalid_argument(
        fmt::format("the command alone is longer than the {} bytes of --max-chars", most));
  }
  if (asked.gnu) asked.format.most_bytes = most - taken;
}

void group_as_gnu(const arguments& given, const grouping& group, std::vector<std::string> words,
                  xargs::settings& asked) {
  if (words.empty()) words = {"echo"};
  asked.command = {
      words, {.marker = group.marker.value_or(""), .as_gnu_replace = group.marker.has_value()}};
  asked.size.items = group.marker ? 1 : group.count.value_or(all_that_fit);
  asked.size.exits_if_too_long |= group.marker || group.counts_lines;
  asked.runs_if_empty = !group.marker && !given.has("--no-run-if-empty");
  if (asked.format.unit == item_unit::delimited) return;
  asked.format.unit = group.counts_lines ? item_unit::lines_of_words : item_unit::words;
  if (group.marker) asked.format.unit = item_unit::quoted_lines;
}

void take_list(const arguments& given, std::vector<std::string>& words, xargs::settings& asked) {
  const auto start = std::ranges::find(words, ":::");
  if (start != words.end()) {
    asked.listed.emplace(start + 1, words.end());
    words.erase(start, words.end());
  }
  xargs::refuse_foreign_lists(words, asked.listed.value_or(std::vector<std::string>()));
  if (!asked.listed) return;
  if (words.empty())
    throw std::invalid_argument("':::' needs a command before it; sh -c runs each item as one");
  if (asked.listed->empty()) throw std::invalid_argument("':::' has no items after it");
  for (const std::string_view option : {"--arg-file", "--redis", "--kafka", "-E", "--eof"}) {
    if (given.has(option))
      throw std::invalid_argument(fmt::format("':::' cannot be used with {}", option));
  }
}

// A command that takes one script would ignore the copies for the other items. And whoever types -I
// may expect one item for each job, as GNU xargs gives.
void keep_items_from_being_ignored(const std::vector<std::string>& words, bool marker_is_stated,
                                   xargs::settings& asked) {
  std::vector<std::string> marked;
  bool marks_script = false;
  for (std::size_t word = 0; word < words.size(); ++word) {
    if (!asked.command.marks_item(word)) continue;
    marked.push_back(words[word]);
    marks_script = marks_script || xargs::is_script(words, word);
  }
  if (marked.empty()) return;
  if (marks_script ||
      (marker_is_stated && (marked.size() > 1 || xargs::may_ignore_arguments(words)))) {
    asked.say("each job gets one item in spite of -n, as the command might ignore the others");
    asked.size.items = 1;
  } else if (marker_is_stated || marked.size() > 1 || marked[0].find(' ') != std::string::npos) {
    asked.say(
        fmt::format("with -n, a job has {} once for each of its items", xargs::shell_text(marked)));
  }
}

void check_markers(const arguments& given, const std::vector<std::string>& words,
                   const std::string& marker, const xargs::settings& asked) {
  if (given.text("--replace") == "" && words[0] == "{}")
    throw std::invalid_argument("'-i {}' would run the items as commands; write -I {} or just -i");
  std::optional<std::string> unused;
  if (marker == "{}") {
    unused = xargs::refuse_foreign_markers(words, asked.listed.has_value());
  } else if (!xargs::command_template(words, {.with_parallels = true}).appends()) {
    unused = "a marker such as {.}";
  }
  if (unused) asked.say(*unused + " is passed as text, where GNU parallel would replace it");
}

void group_by_lines(const arguments& given, const grouping& group, std::vector<std::string> words,
                    xargs::settings& asked) {
  take_list(given, words, asked);
  if (words.empty()) words = {"echo"};
  const std::string marker = group.marker.value_or("{}");
  check_markers(given, words, marker, asked);
  asked.command = {words, {.marker = marker, .with_parallels = marker == "{}"}};
  asked.size.items = group.counts_lines && !asked.command.appends() ? 1 : group.count.value_or(1);
  if (asked.size.items > 1) keep_items_from_being_ignored(words, group.marker.has_value(), asked);
  if (!asked.command.appends()) return;
  if (group.marker) {
    asked.say(fmt::format("the marker {} is nowhere in the command, so items are appended",
                          xargs::shell_text({marker})));
  } else if (group.counts_lines && asked.format.unit == item_unit::lines) {
    asked.format.unit = item_unit::lines_of_words;
  }
}

}  // namespace

std::vector<parameter> item_parameters() {
  return {{"--gnu", "", "Split, quote, batch and exit as GNU xargs does"},
          {"-a,--arg-file", "FILE", "Read the items from here instead of standard input"},
          {"-0,--null", "", "Items end in NUL bytes, not line ends"},
          {"-d,--delimiter", "BYTE", "Items end in this byte, such as , or \\t"},
          {"-E", "STR", "An item that is STR ends the input"},
          {"-e,--eof", "[STR]", "The same, with STR joined to the option"},
          {"-I", "STR", "What marks the item's place ({}); without one it is appended"},
          {"-i,--replace", "[STR]", "The same, with STR joined to the option"},
          {"-n,--max-args", "N", "Items for each job (1)"},
          {"-L", "N", "Lines for each job, split at blanks; with a marker, one whole line"},
          {"-l,--max-lines", "[N]", "The same, with N (1) joined to the option"},
          {"-s,--max-chars", "N", "The most bytes in a command line"},
          {"-x,--exit", "", "Stop if the items of -n or -L do not fit in one command line"},
          {"-r,--no-run-if-empty", "", "Run nothing on empty input; only --gnu would"}};
}

void read_items(const arguments& given, xargs::settings& asked) {
  if (!asked.gnu && given.all("--arg-file").size() > 1)
    throw std::invalid_argument("--arg-file can be given only once");
  asked.input = given.text("--arg-file");
  if (asked.input == "-") asked.input.reset();
  read_format(given, asked);
  const grouping group = read_grouping(given, asked);
  asked.size.exits_if_too_long = given.has("--exit");
  asked.size.is_stated = group.count.has_value();
  if (asked.gnu) {
    group_as_gnu(given, group, given.all("COMMAND"), asked);
  } else {
    group_by_lines(given, group, given.all("COMMAND"), asked);
  }
  read_length(given, asked);
}

}  // namespace flyball::cli

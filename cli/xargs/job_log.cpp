#include "xargs/job_log.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <fstream>
#include <stdexcept>
#include <string_view>
#include <utility>

#include <fmt/core.h>

#include "support/text.hpp"

namespace flyball::xargs {
namespace {

constexpr std::string_view log_format = "flyball-joblog ";
constexpr std::string_view log_head =
    "flyball-joblog 1\nnumber\tstarted\tseconds\tattempts\tending\tstatus\titem\n";
constexpr std::size_t log_columns = 7;

// One field of printable ASCII, which no editor changes and no spreadsheet takes for a formula.
std::string log_field(std::string_view text) {
  std::string field;
  for (std::size_t i = 0; i < text.size(); ++i) {
    const auto code = static_cast<unsigned char>(text[i]);
    const bool risky =
        (i == 0 && std::string_view("=+-@\" ").find(text[i]) != std::string_view::npos) ||
        (i + 1 == text.size() && code == ' ');
    if (risky || code < ' ' || code > '~' || code == '\\') {
      field += fmt::format("\\x{:02x}", code);
    } else {
      field += text[i];
    }
  }
  return field;
}

std::string_view ending_name(ending::kind how) {
  switch (how) {
    case ending::kind::exited: return "exit";
    case ending::kind::signalled: return "signal";
    case ending::kind::timed_out: return "timeout";
    default: return "unstarted";
  }
}

// The log's whole lines, as UTF-8. Nothing, if even its first line was cut.
std::string whole_lines_of_log(const std::filesystem::path& file) {
  constexpr std::size_t most_bytes = std::size_t{1} << 31U;
  if (!std::filesystem::is_regular_file(file)) return "";
  std::string text = detail::read_text_file(file, most_bytes);
  if (text.find('\n') == std::string::npos) std::ranges::replace(text, '\r', '\n');
  if (log_head.starts_with(text)) return "";
  const std::string_view body = detail::trim(text);
  const std::string_view first = detail::trim(body.substr(0, body.find('\n')));
  if (!first.starts_with(log_format)) {
    throw std::runtime_error(file.string() + " is not a job log, so it is left as it is");
  }
  if (const std::string_view version = first.substr(log_format.size()); version != "1") {
    throw std::runtime_error(fmt::format(
        "{} is a job log of version {}, and this release reads version 1", file.string(), version));
  }
  text.resize(text.rfind('\n') + 1);
  return text;
}

// Only the line ends of a log can change without a change of its size.
bool is_saved_as(const std::filesystem::path& file, std::string_view lines) {
  if (lines.size() != std::filesystem::file_size(file)) return false;
  return lines.empty() || std::ifstream(file).seekg(-1, std::ios::end).get() == '\n';
}

std::string_view take_until(char end, std::string_view& text) {
  const std::string_view part = text.substr(0, text.find(end));
  text.remove_prefix(std::min(part.size() + 1, text.size()));
  return part;
}

}  // namespace

earlier_run::earlier_run(const std::filesystem::path& file, item_identity known_by,
                         const status_set& answers)
    : file_(file) {
  const std::string text = whole_lines_of_log(file);
  std::size_t line_number = 0;
  for (std::string_view rest = text; !rest.empty();) {
    std::string_view line = take_until('\n', rest);
    ++line_number;
    if (line.ends_with('\r')) line.remove_suffix(1);
    if (detail::trim(line).empty() || line.starts_with(log_format) || line.starts_with("number\t"))
      continue;
    const bool whole = std::ranges::count(line, '\t') == log_columns - 1;
    std::array<std::string_view, log_columns> fields;
    for (std::string_view& field : fields) field = detail::trim(take_until('\t', line));
    const auto number = detail::parse_number<std::uint64_t>(fields[0]);
    if (!whole || !number) {
      throw std::runtime_error(
          fmt::format("line {} of the job log {} is damaged", line_number, file.string()));
    }
    const auto status = detail::parse_number<std::uint8_t>(fields[5]);
    const bool is_done = fields[4] == "exit" && status && answers[*status];
    if (known_by == item_identity::number) {
      records_.push_back({*number, std::hash<std::string_view>()(fields[6]), is_done});
    } else if (is_done) {
      ++successes_[std::string(fields[6])];
    }
  }
  std::ranges::sort(records_, {}, &record::number);
}

bool earlier_run::succeeded(const item& one) {
  if (!successes_.empty()) {
    const auto found = successes_.find(log_field(one.text));
    if (found == successes_.end()) return false;
    if (--found->second == 0) successes_.erase(found);
    return true;
  }
  bool done = false;
  for (const record& logged : std::ranges::equal_range(records_, one.number, {}, &record::number)) {
    if (logged.fingerprint != std::hash<std::string_view>()(log_field(one.text))) {
      throw std::runtime_error(
          fmt::format("the input has changed: item {} is not the one in the job log {}; "
                      "--resume-by-text allows that",
                      one.number, file_.string()));
    }
    done = done || logged.succeeded;
  }
  return done;
}

void earlier_run::check_length(std::uint64_t items) const {
  if (records_.empty() || records_.back().number <= items) return;
  throw std::runtime_error(
      fmt::format("the input has changed: it has {} items, and the job log {} has item {}; "
                  "--resume-by-text allows that",
                  items, file_.string(), records_.back().number));
}

job_log::job_log(std::filesystem::path file, bool resume) : path_(std::move(file)) {
  const auto open_alone = [this] {
    file_ = detail::descriptor(path_, O_WRONLY | O_CREAT | O_APPEND);
    if (std::filesystem::is_regular_file(path_) && flock(file_.get(), LOCK_EX | LOCK_NB) != 0 &&
        errno == EWOULDBLOCK) {
      throw std::runtime_error("another run is using the job log " + path_.string());
    }
  };
  open_alone();
  std::string kept = whole_lines_of_log(path_);
  if (!resume) kept.clear();
  if (std::filesystem::is_regular_file(path_) && !is_saved_as(path_, kept)) {
    if (kept.empty()) {
      std::filesystem::resize_file(path_, 0);
    } else {
      detail::replace_file(path_, kept);
      open_alone();
    }
  }
  if (kept.empty()) detail::write_all(file_.get(), log_head, path_);
}

void job_log::add(const job& ended) {
  std::string lines;
  for (const item& one : ended.items) {
    lines += fmt::format("{}\t{:.3f}\t{:.3f}\t{}\t{}\t{}\t{}\n", one.number,
                         seconds(ended.started.time_since_epoch()).count(), ended.took.count(),
                         ended.attempts, ending_name(ended.end.how), ended.end.number,
                         log_field(one.text));
  }
  detail::write_all(file_.get(), lines, path_);
}

}  // namespace flyball::xargs

// flyball xargs: its options.
#include <algorithm>
#include <iterator>
#include <stdexcept>

#include <fmt/core.h>

#include "report/recording.hpp"
#include "scheduler/topology.hpp"
#include "support/text.hpp"
#include "xargs/foreign_syntax.hpp"
#include "xargs/item_options.hpp"
#include "xargs/job_room.hpp"
#include "xargs/queue_options.hpp"
#include "xargs/signals.hpp"

namespace flyball::cli {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_jobs = 100'000;

void check_xargs_combinations(const arguments& given) {
  using pair = std::pair<std::string_view, std::string_view>;
  for (const std::string_view option : {"--resume", "--resume-by-text"}) {
    if (given.has(option) && !given.has("--joblog"))
      throw std::invalid_argument(fmt::format("{} needs --joblog", option));
  }
  for (const auto& [one, other] : {pair{"--restart", "--line-buffer"}, pair{"--by", "--by-host"},
                                   pair{"--state", "--by"}, pair{"--state", "--by-host"},
                                   pair{"--restart", "--rate"}, pair{"--restart", "--rate-each"}}) {
    if (given.has(one) && given.has(other)) {
      throw std::invalid_argument(fmt::format("{} cannot be used with {}", one, other));
    }
  }
  if (given.has("--rate-each") && !given.has("--by") && !given.has("--by-host"))
    throw std::invalid_argument("--rate-each needs --by or --by-host");
  const std::array files{"--joblog", "--state", "--trace", "--report", "--arg-file"};
  for (std::size_t one = 0; one < files.size(); ++one) {
    for (std::size_t other = one + 1; other < files.size(); ++other)
      require_distinct(given, files.at(one), files.at(other));
    std::error_code absent;
    const std::string file = given.text(files.at(one)).value_or("");
    if (one + 1 < files.size() && std::filesystem::is_regular_file(file, absent) &&
        std::filesystem::equivalent(file, "/dev/stdin", absent)) {
      throw std::invalid_argument(
          fmt::format("{} and standard input are the same file", files.at(one)));
    }
  }
  if (const std::string mode = given.text("--restart").value_or("auto"); mode != "auto") {
    throw std::invalid_argument(
        fmt::format("--restart takes only 'auto', not '{}'; see also --timeout", mode));
  }
}

// As GNU parallel takes it: N, or N%, +N or -N of the cores.
std::size_t read_jobs(std::string_view text) {
  const std::size_t cores = detail::usable_cores();
  const auto count = [](std::string_view digits) {
    return parse_count("--jobs", digits, 0, most_jobs);
  };
  if (text.ends_with('%'))
    return std::max<std::size_t>(1, cores * count(text.substr(0, text.size() - 1)) / 100);
  if (text.starts_with('+')) return cores + count(text.substr(1));
  if (text.starts_with('-')) return cores - std::min(cores - 1, count(text.substr(1)));
  return count(text);
}

xargs::status_set read_answers(const arguments& given) {
  xargs::status_set answers{1};
  const auto status = [&](std::string_view text) {
    return parse_count("each status of --ok-status", text, 0, answers.size() - 1);
  };
  for (const std::string& list : given.all("--ok-status")) {
    for (std::size_t from = 0, end = 0; from <= list.size(); from = end + 1) {
      end = std::min(list.find(',', from), list.size());
      const std::string_view range = std::string_view(list).substr(from, end - from);
      const std::size_t first = status(range.substr(0, range.find('-')));
      const std::size_t last = status(range.substr(range.find('-') + 1));
      if (last < first)
        throw std::invalid_argument(fmt::format("--ok-status has the empty range {}", range));
      for (std::size_t one = first; one <= last; ++one) answers.set(one);
    }
  }
  return answers;
}

void read_resume(const arguments& given, xargs::settings& asked) {
  if (given.has("--resume")) asked.resume = xargs::item_identity::number;
  if (given.has("--resume-by-text")) asked.resume = xargs::item_identity::text;
  const bool keeps_numbers = asked.resume == xargs::item_identity::number && asked.size.items == 1;
  if (asked.resume && asked.command.numbers_jobs() && !keeps_numbers) {
    throw std::invalid_argument(
        "{#} would repeat the earlier run's numbers; it needs --resume and one item for each job");
  }
}

void read_sizes(const arguments& given, xargs::settings& asked) {
  constexpr std::size_t usual_most = 1024;
  std::size_t fixed = 0;
  for (const auto& [name, text] : given.in_order()) {
    if (name == "--max-procs") fixed = parse_count(name, text, 0, most_jobs);
    if (name == "--jobs") fixed = read_jobs(text);
  }
  const std::optional<std::size_t> most = given.count("--max-jobs", 1, most_jobs);
  const std::size_t wanted =
      fixed > 0 ? std::min(fixed, most.value_or(fixed)) : most.value_or(usual_most);
  asked.max_jobs = std::min(wanted, xargs::room_for_jobs());
  if (fixed > 0) asked.jobs = asked.max_jobs;
  if (asked.max_jobs < wanted && (fixed > 0 || most)) {
    asked.say(fmt::format("the limits on open files and processes allow {} jobs at once, not {}",
                          asked.max_jobs, wanted));
  }
}

void read_destinations(const arguments& given, xargs::settings& asked) {
  if (given.has("--by-host")) asked.destination_of = xargs::host_key;
  if (const auto by = given.text("--by")) asked.destination_of = xargs::pattern_key("--by", *by);
  if (const auto rate = given.text("--rate")) asked.rate = parse_rate("--rate", *rate);
  if (const auto rate = given.text("--rate-each"))
    asked.rate_each = parse_rate("--rate-each", *rate);
}

xargs::settings read_settings(const arguments& given) {
  xargs::refuse_foreign_options(given);
  check_xargs_combinations(given);
  xargs::settings asked{.say = [](std::string_view text) { complain(std::string(text)); },
                        .gnu = given.has("--gnu"),
                        .keep_order = given.has("--keep-order"),
                        .line_buffer = given.has("--line-buffer"),
                        .verbose = given.has("--verbose"),
                        .answers = read_answers(given),
                        .halt = given.has("--halt"),
                        .retries = given.count("--retries", 0, 1'000'000).value_or(0),
                        .timeout = given.time("--timeout", 1ms, 24h * 365),
                        .restart = given.has("--restart"),
                        .job_log = given.text("--joblog"),
                        .state_file = given.text("--state").value_or("")};
  read_items(given, asked);
  read_resume(given, asked);
  read_queue(given, asked);
  read_destinations(given, asked);
  read_sizes(given, asked);
  return asked;
}

int run_as_asked(const arguments& given) {
  xargs::settings asked = read_settings(given);
  if (given.has("--dry-run")) return xargs::print_jobs(asked);

  xargs::step_down_from_process_one();
  const recording record(given);
  asked.trace_file = record.trace_file();
  const int status = xargs::run_jobs(asked);
  record.write_report();
  return status;
}

int run_xargs(const arguments& given) {
  try {
    const int status = run_as_asked(given);
    if (status > 128) xargs::die_by(status - 128);
    return status;
  } catch (const std::exception& error) {
    if (!given.has("--gnu")) throw;
    complain(error.what());
    return 1;
  }
}

command xargs_command() {
  command made{
      .name = "xargs",
      .summary = "Run a command for each line of input, as many at a time as pays",
      .example = "find . -name '*.png' | flyball xargs optipng {}",
      .parameters =
          {{"-P,--max-procs", "N", "Run this many jobs at once instead of tuning"},
           {"-j,--jobs", "N", "The same; 200%, +1 and -1 are relative to the cores"},
           {"--max-jobs", "N",
            "Tune up to this many (1024), within the limits on files and processes"},
           {"--by-host", "", "Tune a limit for each host, of items such as URLs or USER@HOST:PATH"},
           {"--by", "REGEX", "The same for each text that this, or its first group, matches"},
           {"--rate", "RATE", "Start at most so many jobs: 10/s, 5/2m or 1000/h,burst=20"},
           {"--rate-each", "RATE", "The same for each destination of --by or --by-host"},
           {"-k,--keep-order", "", "Print in the order of the input"},
           {"--line-buffer", "", "Print whole lines as they come, not each job in one block"},
           {"-t,--verbose", "", "Print each command on standard error as it starts"},
           {"--ok-status", "LIST", "Exit statuses that are answers, not failures: 1 or 1,3-5"},
           {"--halt", "", "Start no more jobs after the first failure"},
           {"--dry-run", "", "Print the commands and run nothing"},
           {"--retries", "N", "Try a failed job again up to this many times"},
           {"--timeout", "DURATION", "End an attempt that runs longer, such as 30s or 5m"},
           {"--restart", "auto",
            "Learn when a slow attempt is better started over; jobs must be safe to repeat"},
           {"--joblog", "FILE", "Log how each item ended"},
           {"--resume", "", "Skip the items that the log has as successes"},
           {"--resume-by-text", "", "The same, knowing items by their text and not their place"},
           {"--state", "FILE", "Start from the size saved here, and save what is learned"},
           trace_option(),
           report_option()},
      .run = run_xargs,
      .takes_command = true,
      .notes =
          "The command and its arguments follow the options; items may follow those, after :::.\n"
          "In the command, {} is the item, {.} the item without its extension, {/} its file name,\n"
          "{/.} that without the extension, {//} its folder, and {#} the job's number.\n"
          "The status is 123 if a job failed, 124 if one exited with 255, 125 if one was killed,\n"
          "126 or 127 if the command cannot be run or found, and 2 (--gnu: 1) for other errors."};
  const std::vector<parameter> of_items = item_parameters();
  made.parameters.insert(made.parameters.begin(), of_items.begin(), of_items.end());
  std::ranges::copy(queue_parameters(), std::back_inserter(made.parameters));
  return made;
}

const bool xargs_added = add_command(xargs_command);

}  // namespace
}  // namespace flyball::cli

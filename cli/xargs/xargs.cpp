// flyball xargs: its options.
#include <algorithm>
#include <iterator>
#include <stdexcept>

#include <fmt/core.h>

#include "report/recording.hpp"
#include "scheduler/machine.hpp"
#include "xargs/queue_options.hpp"

namespace flyball::cli {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t most_jobs = 100'000;

void check_xargs_combinations(const arguments& given) {
  using pair = std::pair<std::string_view, std::string_view>;
  if (given.has("--resume") && !given.has("--joblog"))
    throw std::invalid_argument("--resume needs --joblog");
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
  }
  if (const std::string mode = given.text("--restart").value_or("auto"); mode != "auto") {
    throw std::invalid_argument(
        fmt::format("--restart takes only 'auto', not '{}'; see also --timeout", mode));
  }
  if (given.text("-I") == "") throw std::invalid_argument("-I must not be empty");
}

void read_sizes(const arguments& given, xargs::settings& asked) {
  constexpr std::size_t usual_most = 1024;
  const std::size_t fixed = given.count("--max-procs", 0, most_jobs).value_or(0);
  const std::optional<std::size_t> most = given.count("--max-jobs", 1, most_jobs);
  const std::size_t wanted =
      fixed > 0 ? std::min(fixed, most.value_or(fixed)) : most.value_or(usual_most);
  asked.max_jobs = std::min(wanted, detail::room_for_jobs());
  if (fixed > 0) asked.jobs = asked.max_jobs;
  if (asked.max_jobs < wanted && (fixed > 0 || most)) {
    fmt::print(stderr,
               "flyball: the limits on open files and processes allow {} jobs at once, not {}\n",
               asked.max_jobs, wanted);
  }
}

void read_destinations(const arguments& given, xargs::settings& asked) {
  if (given.has("--by-host")) asked.destination_of = xargs::host_key;
  if (const auto by = given.text("--by")) asked.destination_of = xargs::pattern_key("--by", *by);
  if (const auto rate = given.text("--rate")) asked.rate = parse_rate("--rate", *rate);
  if (const auto rate = given.text("--rate-each"))
    asked.rate_each = parse_rate("--rate-each", *rate);
}

int run_xargs(const arguments& given) {
  check_xargs_combinations(given);
  xargs::settings asked{.command = given.all("COMMAND"),
                        .marker = given.text("-I").value_or("{}"),
                        .input = given.text("--arg-file"),
                        .nul_separated = given.has("--null"),
                        .items_per_job = given.count("--max-args", 1, 1'000'000).value_or(1),
                        .keep_order = given.has("--keep-order"),
                        .line_buffer = given.has("--line-buffer"),
                        .halt = given.has("--halt"),
                        .retries = given.count("--retries", 0, 1'000'000).value_or(0),
                        .timeout = given.time("--timeout", 1ms, 24h * 365),
                        .restart = given.has("--restart"),
                        .job_log = given.text("--joblog"),
                        .resume = given.has("--resume"),
                        .state_file = given.text("--state").value_or("")};
  if (asked.command.empty()) asked.command = {"echo"};
  if (asked.input == "-") asked.input.reset();
  read_queue(given, asked);
  read_destinations(given, asked);
  read_sizes(given, asked);
  if (given.has("--dry-run")) return xargs::print_jobs(asked);

  const recording record(given);
  asked.trace_file = record.trace_file();
  const int status = xargs::run_jobs(asked);
  record.write_report();
  return status;
}

command xargs_command() {
  command made{
      .name = "xargs",
      .summary = "Run a command for each line of input, as many at a time as pays",
      .example = "find . -name '*.png' | flyball xargs optipng {}",
      .parameters =
          {{"-a,--arg-file", "FILE", "Read the items from here instead of standard input"},
           {"-0,--null", "", "Items end in NUL bytes, not line ends"},
           {"-I", "STR", "What marks the item's place ({}); without one it is appended"},
           {"-n,--max-args", "N", "Items for each job (1)"},
           {"-P,--max-procs", "N", "Run this many jobs at once instead of tuning"},
           {"--max-jobs", "N",
            "Tune up to this many (1024), within the limits on files and processes"},
           {"--by-host", "", "Tune a limit for each host, of items such as URLs or USER@HOST:PATH"},
           {"--by", "REGEX", "The same for each text that this, or its first group, matches"},
           {"--rate", "RATE", "Start at most so many jobs: 10/s, 5/2m or 1000/h,burst=20"},
           {"--rate-each", "RATE", "The same for each destination of --by or --by-host"},
           {"-k,--keep-order", "", "Print in the order of the input"},
           {"--line-buffer", "", "Print whole lines as they come, not each job in one block"},
           {"--halt", "", "Start no more jobs after the first failure"},
           {"--dry-run", "", "Print the commands and run nothing"},
           {"--retries", "N", "Try a failed job again up to this many times"},
           {"--timeout", "DURATION", "End an attempt that runs longer, such as 30s or 5m"},
           {"--restart", "auto",
            "Learn when a slow attempt is better started over; jobs must be safe to repeat"},
           {"--joblog", "FILE", "Log how each item ended"},
           {"--resume", "", "Skip the items that the log has as successes"},
           {"--state", "FILE", "Start from the size saved here, and save what is learned"},
           trace_option(),
           report_option()},
      .run = run_xargs,
      .takes_command = true};
  std::ranges::copy(queue_parameters(), std::back_inserter(made.parameters));
  return made;
}

const bool xargs_added = add_command(xargs_command);

}  // namespace
}  // namespace flyball::cli

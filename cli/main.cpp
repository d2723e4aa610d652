// The flyball command: parses the command line and hands over to a subcommand.
#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <exception>
#include <filesystem>
#include <iostream>
#include <string>
#include <vector>

#include <CLI/CLI.hpp>

#include "command.hpp"
#include "common/leading_options.hpp"
#include "common/shell_help.hpp"

namespace flyball::cli {
namespace {

constexpr int bad_input = 2;

int refuse_usage(std::string message) {
  complain(std::move(message));
  return bad_input;
}

int after_output(int status) {
  return std::fflush(stdout) == 0 ? status : refuse_usage("cannot write to standard output");
}

void declare(CLI::App& app, const command& described) {
  CLI::App* sub = app.add_subcommand(described.name, described.summary);
  sub->footer((described.notes.empty() ? "" : described.notes + "\n\n") + "Example:\n  " +
              described.example);
  for (const parameter& one : described.parameters) {
    if (one.value.empty()) {
      sub->add_flag(one.name)->description(one.help);
      continue;
    }
    CLI::Option* option = sub->add_option(one.name)->description(one.help)->type_name(one.value);
    option->required(one.required);
    if (one.repeats) option->take_all()->expected(1, -1)->allow_extra_args();
  }
}

arguments collect(const CLI::App& sub, const command& described) {
  arguments::values given;
  for (const parameter& one : described.parameters) {
    for (const std::string& value : sub.get_option(one.key())->results())
      given.emplace_back(one.key(), value);
  }
  return arguments(std::move(given));
}

std::vector<std::string> words_of(int argc, char** argv) {
  std::vector<std::string> words(argv + std::min(argc, 1), argv + argc);
  if (argc > 0 && std::filesystem::path(argv[0]).filename() == "xargs")
    words.insert(words.begin(), {"xargs", "--gnu"});
  return words;
}

// A closed one's number would go to the next file opened. Its stand-in fails at every use.
void reserve_standard_descriptors() {
  for (const int number : {STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO}) {
    if (fcntl(number, F_GETFD) < 0) open("/dev/null", number == STDIN_FILENO ? O_WRONLY : O_RDONLY);
  }
}

int run(int argc, char** argv) {
  reserve_standard_descriptors();
  std::vector<command> commands;
  for (const auto make : command_makers()) commands.push_back(make());
  std::ranges::sort(commands, {}, &command::name);
  const std::string summary = "Finds the concurrency that nearly saturates a bottleneck.";
  CLI::App app(summary, "flyball");
  app.set_version_flag("--version", FLYBALL_VERSION);
  const CLI::Option* const man = app.add_flag("--man-page")->description("Print the man page");
  const CLI::Option* const bash =
      app.add_flag("--bash-completion")->description("Print the completion for bash");
  app.require_subcommand(0, 1);
  app.footer("Each subcommand has --help, with an example.");
  std::vector<std::string> words = words_of(argc, argv);
  for (const command& described : commands) {
    declare(app, described);
    if (!described.takes_command || words.empty() || words.front() != described.name) continue;
    const arguments given = read_leading_options(described.parameters, words);
    if (given.has("--help")) {
      words = {described.name, "--help"};
    } else if (given.has("--version")) {
      words = {"--version"};
    } else {
      return after_output(described.run(given));
    }
  }
  try {
    std::ranges::reverse(words);  // as CLI11 wants them
    app.parse(words);
  } catch (const CLI::Success& done) {
    return app.exit(done);
  }
  if (*man || *bash) {
    std::cout << (*man ? man_page(summary, commands) : bash_completion(commands));
    return after_output(0);
  }
  for (const command& described : commands) {
    if (app.got_subcommand(described.name))
      return after_output(described.run(collect(*app.get_subcommand(described.name), described)));
  }
  return refuse_usage("name a subcommand; flyball --help lists them");
}

}  // namespace

void complain(std::string message) {
  if (!message.starts_with("flyball: ")) message.insert(0, "flyball: ");
  std::ranges::replace(message, '\n', ' ');
  std::cerr << message + '\n';
}

}  // namespace flyball::cli

int main(int argc, char** argv) {
  try {
    return flyball::cli::run(argc, argv);
  } catch (const std::exception& error) {
    return flyball::cli::refuse_usage(error.what());
  }
}

// The flyball command: parses the command line and hands over to a subcommand.
#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <exception>
#include <iostream>
#include <string>
#include <vector>

#include <CLI/CLI.hpp>

#include "command.hpp"

namespace flyball::cli {
namespace {

constexpr int bad_input = 2;

int complain(std::string message) {
  if (!message.starts_with("flyball: ")) message.insert(0, "flyball: ");
  std::ranges::replace(message, '\n', ' ');
  std::cerr << message << '\n';
  return bad_input;
}

void declare(CLI::App& app, const command& described) {
  CLI::App* sub = app.add_subcommand(described.name, described.summary);
  sub->footer(
      (described.takes_command ? "The command and its arguments follow the options.\n\n" : "") +
      ("Example:\n  " + described.example));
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

// Whether the word is an option, or a run of short ones, whose value is the next word.
bool awaits_value(const command& described, const std::string& word) {
  const auto takes_value = [&](const std::string& name) {
    return std::ranges::any_of(described.parameters, [&](const parameter& one) {
      return !one.value.empty() &&
             ("," + one.name + ",").find("," + name + ",") != std::string::npos;
    });
  };
  if (word.starts_with("--")) return takes_value(word);
  for (std::size_t i = 1; i < word.size(); ++i) {
    if (takes_value({'-', word[i]})) return i + 1 == word.size();
  }
  return false;
}

// Removes the user's own command from `words`, so that the parser never reads anything into it.
std::vector<std::string> take_command(const command& described, std::vector<std::string>& words) {
  std::size_t at = 1;
  while (at < words.size() && words[at].size() > 1 && words[at][0] == '-' && words[at] != "--") {
    at += awaits_value(described, words[at]) ? 2U : 1U;
  }
  if (at >= words.size()) return {};
  std::vector<std::string> taken(words.begin() + static_cast<std::ptrdiff_t>(at), words.end());
  if (taken.front() == "--") taken.erase(taken.begin());
  words.resize(at);
  return taken;
}

arguments collect(const CLI::App& sub, const command& described, std::vector<std::string> rest) {
  arguments::values given{{"COMMAND", std::move(rest)}};
  for (const parameter& one : described.parameters) {
    const std::string name = one.name.substr(one.name.find(',') + 1);
    given[name] = sub.get_option(name)->results();
  }
  return arguments(std::move(given));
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
  CLI::App app("Finds the concurrency that nearly saturates a bottleneck.", "flyball");
  app.set_version_flag("--version", FLYBALL_VERSION);
  app.require_subcommand(0, 1);
  app.footer("Each subcommand has --help, with an example.");
  std::vector<std::string> words(argv + std::min(argc, 1), argv + argc);
  std::vector<std::string> rest;
  for (const command& described : commands) {
    declare(app, described);
    if (described.takes_command && !words.empty() && words.front() == described.name) {
      rest = take_command(described, words);
    }
  }
  try {
    std::ranges::reverse(words);  // as CLI11 wants them
    app.parse(words);
  } catch (const CLI::Success& done) {
    return app.exit(done);
  }
  for (const command& described : commands) {
    if (!app.got_subcommand(described.name)) continue;
    const int status = described.run(collect(*app.get_subcommand(described.name), described, rest));
    return std::fflush(stdout) == 0 ? status : complain("cannot write to standard output");
  }
  return complain("name a subcommand; flyball --help lists them");
}

}  // namespace
}  // namespace flyball::cli

int main(int argc, char** argv) {
  try {
    return flyball::cli::run(argc, argv);
  } catch (const std::exception& error) {
    return flyball::cli::complain(error.what());
  }
}

// The flyball command: parses the command line and hands over to a subcommand.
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
  sub->footer("Example:\n  " + described.example);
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
    const std::string name = one.name.substr(one.name.find(',') + 1);
    given[name] = sub.get_option(name)->results();
  }
  return arguments(std::move(given));
}

int run(int argc, char** argv) {
  std::vector<command> commands;
  for (const auto make : command_makers()) commands.push_back(make());
  std::ranges::sort(commands, {}, &command::name);
  CLI::App app("Finds the concurrency that nearly saturates a bottleneck.", "flyball");
  app.set_version_flag("--version", FLYBALL_VERSION);
  app.require_subcommand(0, 1);
  app.footer("Each subcommand has --help, with an example.");
  for (const command& described : commands) declare(app, described);
  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& done) {
    return app.exit(done);
  }
  for (const command& described : commands) {
    if (!app.got_subcommand(described.name)) continue;
    const int status = described.run(collect(*app.get_subcommand(described.name), described));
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

// A subcommand, described as data so that only main.cpp has to compile the parser.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/values.hpp"

namespace flyball::cli {

struct parameter {
  std::string name;   // "--threads", "-o,--output", or "FILE" for a positional one
  std::string value;  // its placeholder in the help; empty for a flag
  std::string help;
  bool required = false;
  bool repeats = false;
};

// What was given, by the parameter's name.
class arguments {
 public:
  using values = std::map<std::string, std::vector<std::string>, std::less<>>;

  explicit arguments(values given) : given_(std::move(given)) {}

  [[nodiscard]] std::vector<std::string> all(std::string_view name) const {
    const auto found = given_.find(name);
    return found == given_.end() ? std::vector<std::string>() : found->second;
  }
  [[nodiscard]] std::optional<std::size_t> count(std::string_view name, std::size_t least,
                                                 std::size_t most) const {
    return has(name) ? std::optional(parse_count(name, *text(name), least, most)) : std::nullopt;
  }
  [[nodiscard]] std::optional<seconds> time(std::string_view name, seconds least,
                                            seconds most) const {
    return has(name) ? std::optional(parse_time_between(name, *text(name), least, most))
                     : std::nullopt;
  }
  [[nodiscard]] bool has(std::string_view name) const { return !all(name).empty(); }
  [[nodiscard]] std::optional<std::string> text(std::string_view name) const {
    return has(name) ? std::optional(all(name).back()) : std::nullopt;
  }

 private:
  values given_;
};

struct command {
  std::string name;
  std::string summary;
  std::string example;
  std::vector<parameter> parameters;
  // Returns the exit status. An exception means bad usage or input: status 2 and its message.
  std::function<int(const arguments&)> run;
  // If so, the words from the first that is not an option are left unparsed, under "COMMAND".
  bool takes_command = false;
};

[[nodiscard]] inline parameter json_flag() {
  return {"--json", "", "Print one JSON object instead"};
}

// Each subcommand's file adds itself: `const bool added = add_command(model_command);`
[[nodiscard]] inline std::vector<command (*)()>& command_makers() {
  static std::vector<command (*)()> makers;
  return makers;
}
inline bool add_command(command (*maker)()) {
  command_makers().push_back(maker);
  return true;
}

}  // namespace flyball::cli

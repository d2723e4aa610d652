// A subcommand, described as data so that only main.cpp has to compile the parser.
#pragma once

#include <algorithm>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "common/values.hpp"

namespace flyball::cli {

struct parameter {
  std::string name;   // "--threads", "-o,--output", or "FILE" for a positional one
  std::string value;  // its placeholder in the help; empty for a flag, in brackets if optional
  std::string help;
  bool required = false;
  bool repeats = false;

  [[nodiscard]] bool is_option() const { return name.starts_with('-'); }
  [[nodiscard]] bool value_is_optional() const { return value.starts_with('['); }
  // The last of its names.
  [[nodiscard]] std::string key() const { return name.substr(name.rfind(',') + 1); }
  [[nodiscard]] std::vector<std::string> names() const {
    std::vector<std::string> all(1);
    for (const char letter : name) {
      if (letter == ',') {
        all.emplace_back();
      } else {
        all.back() += letter;
      }
    }
    return all;
  }
};

// What was given, by the parameter's key.
class arguments {
 public:
  using values = std::vector<std::pair<std::string, std::string>>;

  explicit arguments(values given) : given_(std::move(given)) {}

  [[nodiscard]] std::vector<std::string> all(std::string_view name) const {
    std::vector<std::string> found;
    for (const auto& [key, value] : given_) {
      if (key == name) found.push_back(value);
    }
    return found;
  }
  // As typed, for a subcommand that takes a command.
  [[nodiscard]] const values& in_order() const { return given_; }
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
  // If so, its options are read by read_leading_options().
  bool takes_command = false;
  std::string notes{};  // follow the options in the help
};

// Writes one line to standard error.
void complain(std::string message);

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

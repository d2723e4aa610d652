#include "common/leading_options.hpp"

#include <getopt.h>

#include <algorithm>
#include <deque>
#include <map>
#include <utility>

namespace flyball::cli {
namespace {

class getopt_tables {
 public:
  explicit getopt_tables(const std::vector<parameter>& options) {
    for (const parameter& one : options) add(one);
    long_options_.push_back({});
  }

  int next(std::vector<char*>& words) const {
    // NOLINTNEXTLINE(concurrency-mt-unsafe): no thread has been started yet
    return getopt_long(static_cast<int>(words.size() - 1), words.data(), letters_.c_str(),
                       long_options_.data(), nullptr);
  }
  [[nodiscard]] const std::string& key_of(int code) const { return keys_.at(code); }

 private:
  void add(const parameter& one) {
    constexpr int beyond_letters = 256;
    const int code = beyond_letters + static_cast<int>(keys_.size());
    int kind = one.value.empty() ? no_argument : required_argument;
    if (one.value_is_optional()) kind = optional_argument;
    for (const std::string& name : one.names()) {
      if (name.starts_with("--")) {
        long_options_.push_back({names_.emplace_back(name, 2).c_str(), kind, nullptr, code});
        keys_[code] = one.key();
      } else {
        letters_ += name[1] + std::string(static_cast<std::size_t>(kind), ':');
        keys_[name[1]] = one.key();
      }
    }
  }

  std::string letters_ = "+:";  // stop at the command, and leave the messages to the caller
  std::deque<std::string> names_;
  std::vector<option> long_options_;
  std::map<int, std::string> keys_;
};

}  // namespace

arguments read_leading_options(std::vector<parameter> options, std::vector<std::string> words) {
  options.push_back({"-h,--help", "", ""});
  options.push_back({"--version", "", ""});
  const getopt_tables tables(options);
  std::vector<char*> pointers(words.size() + 1);
  std::ranges::transform(words, pointers.begin(), [](std::string& word) { return word.data(); });

  arguments::values given;
  for (;;) {
    const auto at = static_cast<std::size_t>(optind);
    const int code = tables.next(pointers);
    if (code == -1) break;
    if (code != '?' && code != ':') {
      given.emplace_back(tables.key_of(code), optarg != nullptr ? optarg : "");
      continue;
    }
    const std::string& word = words[at];
    given.emplace_back(code == '?' ? "UNKNOWN" : "INCOMPLETE",
                       word.starts_with("--") ? word : std::string{'-', static_cast<char>(optopt)});
  }
  for (auto at = static_cast<std::size_t>(optind); at < words.size(); ++at)
    given.emplace_back("COMMAND", std::move(words[at]));
  return arguments(std::move(given));
}

}  // namespace flyball::cli

#include "xargs/command_line.hpp"

#include <algorithm>
#include <cctype>
#include <string_view>

#include <boost/algorithm/string/replace.hpp>

namespace flyball::xargs {

std::vector<std::string> command_for(const settings& asked, const job& one) {
  std::vector<std::string> words;
  bool placed = false;
  for (const std::string& word : asked.command) {
    if (word.find(asked.marker) == std::string::npos) {
      words.push_back(word);
      continue;
    }
    placed = true;
    for (const item& each : one.items) {
      words.push_back(boost::algorithm::replace_all_copy(word, asked.marker, each.text));
    }
  }
  if (!placed) {
    for (const item& each : one.items) words.push_back(each.text);
  }
  return words;
}

std::string shell_text(const std::vector<std::string>& words) {
  const auto plain = [](char letter) {
    return std::isalnum(static_cast<unsigned char>(letter)) != 0 ||
           std::string_view("%+,-./:@_").find(letter) != std::string_view::npos;
  };
  std::string text;
  for (const std::string& word : words) {
    if (!text.empty()) text += ' ';
    text += !word.empty() && std::ranges::all_of(word, plain)
                ? word
                : "'" + boost::algorithm::replace_all_copy(word, "'", R"('\'')") + "'";
  }
  return text;
}

}  // namespace flyball::xargs

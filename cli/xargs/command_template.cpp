#include "xargs/command_template.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <limits>
#include <string_view>
#include <utility>

#include <boost/algorithm/string/replace.hpp>

namespace flyball::xargs {
namespace {

constexpr std::uint64_t longest_job_number = std::numeric_limits<std::uint32_t>::max();

std::string_view without_extension(std::string_view path) {
  const std::size_t last = path.find_last_of("./");
  return last != std::string_view::npos && path[last] == '.' ? path.substr(0, last) : path;
}

std::string_view without_folder(std::string_view path) { return path.substr(path.rfind('/') + 1); }

// As dirname(1).
std::string_view folder_of(std::string_view path) {
  const std::size_t slash = path.rfind('/', path.find_last_not_of('/'));
  if (slash == std::string_view::npos) return ".";
  const std::size_t last = path.find_last_not_of('/', slash);
  return last == std::string_view::npos ? "/" : path.substr(0, last + 1);
}

}  // namespace

command_template::command_template(const std::vector<std::string>& words, const marking& rules) {
  for (const std::string& word : words) {
    const word_form& form = words_.emplace_back(
        parse(word, rules.as_gnu_replace && words_.empty() ? marking() : rules));
    numbers_jobs_ |= std::ranges::count(form.pieces, part::job_number, &piece::kind) > 0;
  }
  appends_ = !rules.as_gnu_replace && !numbers_jobs_ &&
             std::ranges::none_of(words_, &word_form::marks_item);
}

command_template::word_form command_template::parse(const std::string& word, const marking& rules) {
  const auto markers =
      std::to_array<std::pair<std::string_view, part>>({{rules.marker, part::item},
                                                        {"{.}", part::no_extension},
                                                        {"{/}", part::name},
                                                        {"{//}", part::folder},
                                                        {"{/.}", part::stem},
                                                        {"{#}", part::job_number}});
  word_form form{.pieces = {{}}};
  for (std::string_view rest = word; !rest.empty();) {
    // ${#} is the shell's.
    const bool after_dollar = form.pieces.back().text.ends_with('$');
    const auto* const found = std::ranges::find_if(markers, [&](const auto& one) {
      if (one.first.empty() || !rest.starts_with(one.first)) return false;
      return one.second == part::item ||
             (rules.with_parallels && (one.second != part::job_number || !after_dollar));
    });
    if (found == markers.end()) {
      form.pieces.back().text += rest.front();
      rest.remove_prefix(1);
    } else {
      form.pieces.insert(form.pieces.end(), {{.kind = found->second}, {}});
      form.marks_item |= found->second != part::job_number;
      rest.remove_prefix(found->first.size());
    }
  }
  return form;
}

std::string command_template::fill(const word_form& form, std::string_view text,
                                   std::uint64_t job_number) {
  std::string word;
  for (const piece& one : form.pieces) {
    switch (one.kind) {
      case part::text: word += one.text; break;
      case part::item: word += text; break;
      case part::no_extension: word += without_extension(text); break;
      case part::name: word += without_folder(text); break;
      case part::folder: word += folder_of(text); break;
      case part::stem: word += without_extension(without_folder(text)); break;
      case part::job_number: word += std::to_string(job_number); break;
    }
  }
  return word;
}

std::vector<std::string> command_template::for_job(const job& one) const {
  std::vector<std::string> words;
  for (const word_form& form : words_) {
    if (!form.marks_item) {
      words.push_back(fill(form, "", one.number));
      continue;
    }
    for (const item& each : one.items) words.push_back(fill(form, each.text, one.number));
  }
  if (!appends_) return words;
  for (const item& each : one.items) {
    if (each.words.empty()) words.push_back(each.text);
    words.insert(words.end(), each.words.begin(), each.words.end());
  }
  return words;
}

std::size_t command_template::fixed_chars() const {
  std::size_t chars = 0;
  for (const word_form& form : words_) {
    if (!form.marks_item) chars += fill(form, "", longest_job_number).size() + 1;
  }
  return chars;
}

std::size_t command_template::chars_for(const item& one) const {
  std::size_t chars = appends_ && one.words.empty() ? one.text.size() + 1 : 0;
  for (const std::string& word : one.words) chars += word.size() + 1;
  for (const word_form& form : words_) {
    if (form.marks_item) chars += fill(form, one.text, longest_job_number).size() + 1;
  }
  return chars;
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

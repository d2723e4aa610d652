#include "common/name_index.hpp"

#include <iterator>
#include <string_view>

#include <boost/locale/encoding_utf.hpp>

namespace flyball::cli {
namespace {

std::string plain_spelling(std::string_view name) {
  namespace utf = boost::locale::utf;
  // U+00C0 to U+00FF without their accents, or a blank for those that have none.
  constexpr std::string_view latin =
      "aaaaaa ceeeeiiii nooooo  uuuuy  aaaaaa ceeeeiiii nooooo  uuuuy y";
  std::string plain;
  for (const auto* at = name.data(); at != name.data() + name.size();) {
    const char* const start = at;
    utf::code_point letter = utf::utf_traits<char>::decode(at, name.data() + name.size());
    if (letter == utf::illegal || letter == utf::incomplete) {  // Latin-1, perhaps
      letter = static_cast<unsigned char>(*start);
      at = start + 1;
    }
    if (letter >= 0x300 && letter < 0x370) continue;           // a combining accent
    if (letter > 0xFF00 && letter < 0xFF5F) letter -= 0xFEE0;  // full-width ASCII
    if (letter >= 'A' && letter <= 'Z') letter += 'a' - 'A';
    if (letter >= 0xC0 && letter <= 0xFF && latin[letter - 0xC0] != ' ') {
      plain += latin[letter - 0xC0];
    } else {
      utf::utf_traits<char>::encode(letter, std::back_inserter(plain));
    }
  }
  if (plain.ends_with('.')) plain.pop_back();
  return plain;
}

}  // namespace

std::optional<std::pair<std::string, std::string>> name_index::find_lookalikes() const {
  std::unordered_map<std::string, std::string_view> respelt;
  for (const auto& [name, number] : numbers_) {
    std::string plain = plain_spelling(name);
    if (plain == name) continue;
    if (numbers_.contains(plain)) return std::pair(plain, name);
    const auto [other, is_new] = respelt.try_emplace(std::move(plain), name);
    if (!is_new) return std::pair(std::string(other->second), name);
  }
  return std::nullopt;
}

}  // namespace flyball::cli

#include "support/text.hpp"

#include <array>
#include <cstddef>

#include <boost/locale/encoding_utf.hpp>

namespace flyball::detail {

std::string decode_text(std::string bytes) {
  if (bytes.starts_with("\xEF\xBB\xBF")) return bytes.substr(3);
  if (bytes.size() < 2) return bytes;
  const bool marked = bytes.starts_with("\xFF\xFE") || bytes.starts_with("\xFE\xFF");
  // Without a mark, UTF-16 shows in the zero half of its first character.
  if (!marked && (bytes[0] == 0) == (bytes[1] == 0)) return bytes;
  const std::size_t high = bytes[0] == '\xFE' || bytes[0] == 0 ? 0 : 1;

  std::u16string units;
  for (std::size_t i = marked ? 2 : 0; i + 1 < bytes.size(); i += 2) {
    const auto byte = [&](std::size_t at) { return static_cast<unsigned char>(bytes[i + at]); };
    units.push_back(static_cast<char16_t>(byte(high) * 256U + byte(1 - high)));
  }
  return boost::locale::conv::utf_to_utf<char>(units);
}

std::string valid_utf8(std::string_view text) {
  return boost::locale::conv::utf_to_utf<char>(std::string(text));
}

std::string format_number(double value) {
  constexpr int digits = 9;
  std::array<char, 32> text{};
  const auto written =
      std::to_chars(text.begin(), text.end(), value, std::chars_format::general, digits);
  return {text.begin(), written.ptr};
}

std::string_view trim(std::string_view text) {
  constexpr std::string_view space = " \t\r\n";
  const std::size_t first = text.find_first_not_of(space);
  if (first == std::string_view::npos) return {};
  return text.substr(first, text.find_last_not_of(space) - first + 1);
}

}  // namespace flyball::detail

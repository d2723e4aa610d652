#include "support/text.hpp"

#include <algorithm>
#include <array>
#include <cerrno>
#include <clocale>
#include <cmath>
#include <cstddef>
#include <cstdlib>
#include <utility>

#include <boost/locale/encoding_utf.hpp>

namespace flyball::detail {

namespace {

// `high` is the place of each unit's high byte: 0 or 1.
std::string from_utf16(std::string_view bytes, std::size_t high) {
  std::u16string units;
  for (std::size_t i = 0; i + 1 < bytes.size(); i += 2) {
    const auto byte = [&](std::size_t at) { return static_cast<unsigned char>(bytes[i + at]); };
    units.push_back(static_cast<char16_t>(byte(high) * 256U + byte(1 - high)));
  }
  return boost::locale::conv::utf_to_utf<char>(units);
}

constexpr std::string_view utf8_mark = "\xEF\xBB\xBF";

bool has_utf16_mark(std::string_view bytes) {
  return bytes.starts_with("\xFF\xFE") || bytes.starts_with("\xFE\xFF");
}

// Without a mark, UTF-16 shows in the zero half of its first character.
bool starts_like_utf16(std::string_view bytes) {
  return bytes.size() >= 2 && (bytes[0] == 0) != (bytes[1] == 0);
}

std::size_t high_byte_of(std::string_view bytes) {
  return bytes[0] == '\xFE' || bytes[0] == 0 ? 0 : 1;
}

}  // namespace

std::string decode_text(std::string bytes) {
  if (bytes.starts_with(utf8_mark)) return bytes.substr(utf8_mark.size());
  const bool marked = has_utf16_mark(bytes);
  if (!marked && !starts_like_utf16(bytes)) return bytes;
  return from_utf16(std::string_view(bytes).substr(marked ? 2 : 0), high_byte_of(bytes));
}

std::string text_decoder::feed(std::string_view bytes, bool last) {
  held_ += bytes;
  if (encoding_ == encoding::unknown) {
    if (held_.size() < utf8_mark.size() && !last && !held_.ends_with('\n')) return {};
    const bool marked = has_utf16_mark(held_);
    if (marked || (starts_like_utf16(held_) &&
                   from_utf16(held_, high_byte_of(held_)).find('\n') != std::string::npos)) {
      encoding_ = high_byte_of(held_) == 0 ? encoding::big_endian : encoding::little_endian;
      held_.erase(0, marked ? 2 : 0);
    } else {
      encoding_ = encoding::bytes;
      held_.erase(0, held_.starts_with(utf8_mark) ? utf8_mark.size() : 0);
    }
  }
  if (encoding_ == encoding::bytes) return std::exchange(held_, {});

  // Half a unit, or half a surrogate pair, waits for the rest.
  const std::size_t high = encoding_ == encoding::big_endian ? 0 : 1;
  std::size_t whole = held_.size() / 2 * 2;
  if (whole > 0 && (static_cast<unsigned char>(held_[whole - 2 + high]) & 0xFCU) == 0xD8U)
    whole -= 2;
  std::string text = from_utf16(std::string_view(held_).substr(0, whole), high);
  held_.erase(0, whole);
  return text;
}

std::string valid_utf8(std::string_view text) {
  return boost::locale::conv::utf_to_utf<char>(std::string(text));
}

std::string printable_key(std::string_view key) {
  constexpr std::string_view hex = "0123456789abcdef";
  constexpr unsigned char del = 0x7f;
  if (key.empty()) return "(empty)";
  // U+0080 to U+009F are control characters too.
  const auto is_high_control = [](unsigned char first, unsigned char second) {
    return first == 0xc2 && second < 0xa0;
  };
  const bool is_text =
      valid_utf8(key) == key && std::ranges::adjacent_find(key, is_high_control) == key.end();
  std::string text;
  for (const char letter : key) {
    const auto code = static_cast<unsigned char>(letter);
    if (code < ' ' || code == del || (code > del && !is_text) || letter == '\\' ||
        (letter == '(' && text.empty())) {
      text += std::string("\\x") + hex[code / 16U] + hex[code % 16U];
    } else {
      text += letter;
    }
  }
  return text;
}

std::string metric_label(std::string_view name, std::string_view value) {
  std::string text = std::string(name) + "=\"";
  for (const char letter : value) {
    if (letter == '\\' || letter == '"' || letter == '\n') text += '\\';
    text += letter == '\n' ? 'n' : letter;
  }
  return text + '"';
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

#ifndef __cpp_lib_to_chars
template <>
std::optional<double> parse_number<double>(std::string_view text) {
  // strtod would also take leading blanks, a plus sign and hexadecimal.
  if (text.empty() || text.front() == '+' || text.find_first_of(" \t\n\v\f\rxX") != text.npos)
    return std::nullopt;
  static const locale_t plain = newlocale(LC_ALL_MASK, "C", nullptr);
  const std::string whole(text);
  char* end = nullptr;
  errno = 0;
  const double value = strtod_l(whole.c_str(), &end, plain);
  const bool out_of_range = errno == ERANGE && (value == 0 || std::isinf(value));
  if (out_of_range || end != whole.c_str() + whole.size()) return std::nullopt;
  return value;
}
#endif

}  // namespace flyball::detail

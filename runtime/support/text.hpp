// Text as people and their tools save it.
#pragma once

#include <charconv>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <system_error>

namespace flyball::detail {

// UTF-8 without a byte-order mark, from that or from UTF-16 of either order. Bytes in any other
// encoding pass through unchanged.
[[nodiscard]] std::string decode_text(std::string bytes);

// The same for text that arrives in pieces. UTF-16 without a mark is known by a line ending in the
// first piece, so that NUL-separated bytes are not taken for it.
class text_decoder {
 public:
  [[nodiscard]] std::string feed(std::string_view bytes, bool last);

 private:
  enum class encoding : std::uint8_t { unknown, bytes, little_endian, big_endian };

  encoding encoding_ = encoding::unknown;
  std::string held_;
};

// The text without the bytes that are not UTF-8.
[[nodiscard]] std::string valid_utf8(std::string_view text);

// A destination's key as valid UTF-8 without control characters, and different for different keys.
// It is never `(other)`.
[[nodiscard]] std::string printable_key(std::string_view key);

// name="value", in the Prometheus text format.
[[nodiscard]] std::string metric_label(std::string_view name, std::string_view value);

// Nine significant digits, whatever the locale.
[[nodiscard]] std::string format_number(double value);

[[nodiscard]] std::string_view trim(std::string_view text);

// Empty unless the whole text is one number.
template <class Number>
[[nodiscard]] std::optional<Number> parse_number(std::string_view text) {
  Number value{};
  const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
  if (error != std::errc() || end != text.end()) return std::nullopt;
  return value;
}

#ifndef __cpp_lib_to_chars  // libc++ 19 has from_chars() for integers only
template <>
[[nodiscard]] std::optional<double> parse_number<double>(std::string_view text);
#endif

}  // namespace flyball::detail

#include "progress.hpp"

#include <bit>
#include <limits>
#include <optional>

namespace flyball::detail {
namespace {

constexpr std::string_view base64_digits =
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
constexpr std::size_t digit_bits = 6;

std::string heading_for(std::int64_t offset) {
  return "flyball-offsets 1 " + std::to_string(offset) + " ";
}

// Elias's gamma code: a number of n bits is written behind n - 1 zeros.
void write_gamma(std::int64_t number, std::vector<bool>& bits) {
  const auto value = static_cast<std::uint64_t>(number);
  const auto width = static_cast<std::size_t>(std::bit_width(value));
  bits.insert(bits.end(), width - 1, false);
  for (std::size_t left = width; left > 0; --left)
    bits.push_back(((value >> (left - 1)) & 1U) != 0);
}

// Empty at the end of the bits, and for a number that is too large.
std::optional<std::int64_t> read_gamma(const std::vector<bool>& bits, std::size_t& at) {
  std::size_t width = 1;
  for (; at < bits.size() && !bits[at]; ++at) ++width;
  if (width > std::numeric_limits<std::int64_t>::digits || width > bits.size() - at)
    return std::nullopt;
  std::int64_t number = 0;
  for (; width > 0; --width) number = 2 * number + (bits[at++] ? 1 : 0);
  return number;
}

}  // namespace

std::string to_metadata(const partition_progress& progress, std::size_t most_bytes) {
  std::string text = heading_for(progress.offset);
  std::vector<bool> bits;
  std::int64_t reached = progress.offset;
  for (const offset_range& one : progress.beyond) {
    const std::size_t before = bits.size();
    write_gamma(one.begin - reached, bits);
    write_gamma(one.end - one.begin, bits);
    reached = one.end;
    if (text.size() + (bits.size() + digit_bits - 1) / digit_bits > most_bytes) {
      bits.resize(before);
      break;
    }
  }
  if (bits.empty()) return "";
  for (std::size_t first = 0; first < bits.size(); first += digit_bits) {
    std::size_t digit = 0;
    for (std::size_t at = first; at < first + digit_bits; ++at)
      digit = 2 * digit + (at < bits.size() && bits[at] ? 1 : 0);
    text += base64_digits[digit];
  }
  return text;
}

partition_progress from_commit(std::int64_t offset, std::string_view metadata) {
  partition_progress found{.offset = offset};
  const std::string heading = heading_for(offset);
  if (!metadata.starts_with(heading)) return found;
  std::vector<bool> bits;
  for (const char letter : metadata.substr(heading.size())) {
    const std::size_t digit = base64_digits.find(letter);
    if (digit == std::string_view::npos) return found;
    for (std::size_t left = digit_bits; left > 0; --left)
      bits.push_back(((digit >> (left - 1)) & 1U) != 0);
  }
  std::size_t at = 0;
  for (std::int64_t reached = offset;; reached = found.beyond.back().end) {
    const auto open = read_gamma(bits, at);
    const auto done = open ? read_gamma(bits, at) : std::nullopt;
    const std::int64_t room = std::numeric_limits<std::int64_t>::max() - reached;
    if (!open || !done || *open > room || *done > room - *open) return found;
    found.beyond.push_back({.begin = reached + *open, .end = reached + *open + *done});
  }
}

}  // namespace flyball::detail

#include "xargs/destination_key.hpp"

#include <arpa/inet.h>
#include <regex.h>

#include <algorithm>
#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <stdexcept>
#include <utility>

#include <fmt/core.h>

#include <flyball/detail/pinned.hpp>

#include "support/text.hpp"

namespace flyball::xargs {
namespace {

constexpr std::size_t nowhere = std::string_view::npos;

std::string fitted_key(std::string_view key) {
  constexpr std::size_t longest = 1024;
  constexpr std::size_t kept = 1000;
  if (key.size() <= longest) return std::string(key);
  return fmt::format("{}...{:016x}", key.substr(0, kept), std::hash<std::string_view>()(key));
}

std::string in_lower_case(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) {
    if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
  }
  return lower;
}

// In brackets, and in the one form that all its spellings share.
std::optional<std::string> ipv6_host(std::string_view text) {
  const std::size_t zone = std::min(text.find('%'), text.size());
  in6_addr address{};
  if (inet_pton(AF_INET6, std::string(text.substr(0, zone)).c_str(), &address) != 1)
    return std::nullopt;
  std::array<char, INET6_ADDRSTRLEN> shortest{};
  inet_ntop(AF_INET6, &address, shortest.data(), shortest.size());
  return fmt::format("[{}{}]", shortest.data(), text.substr(zone));
}

// The host, and what follows its colon.
std::pair<std::string, std::string_view> split_host(std::string_view text) {
  if (std::optional<std::string> bare = ipv6_host(text))
    return {std::move(*bare), std::string_view()};
  const std::size_t bracket = text.starts_with('[') ? text.find(']') : nowhere;
  const std::size_t colon = text.find(':', bracket == nowhere ? 0 : bracket);
  const std::string_view rest = colon == nowhere ? std::string_view() : text.substr(colon + 1);
  if (bracket != nowhere) {
    if (auto literal = ipv6_host(text.substr(1, bracket - 1))) return {std::move(*literal), rest};
  }
  std::string_view name = text.substr(0, colon);
  if (name.ends_with('.')) name.remove_suffix(1);
  return {in_lower_case(name), rest};
}

std::optional<std::uint16_t> usual_port(std::string_view scheme) {
  constexpr auto ports = std::to_array<std::pair<std::string_view, std::uint16_t>>({{"http", 80},
                                                                                    {"https", 443},
                                                                                    {"ws", 80},
                                                                                    {"wss", 443},
                                                                                    {"ftp", 21},
                                                                                    {"ftps", 990},
                                                                                    {"ssh", 22},
                                                                                    {"scp", 22},
                                                                                    {"sftp", 22},
                                                                                    {"rsync", 873},
                                                                                    {"git", 9418}});
  for (const auto& [name, port] : ports) {
    if (name == scheme) return port;
  }
  return std::nullopt;
}

// Takes "SCHEME://" or "//" off the front.
std::optional<std::string> take_scheme(std::string_view& text) {
  const std::size_t slashes = text.find("//");
  if (slashes == nowhere || (slashes > 0 && text[slashes - 1] != ':')) return std::nullopt;
  std::string scheme = in_lower_case(text.substr(0, std::max<std::size_t>(slashes, 1) - 1));
  if (scheme.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789+-.") != nowhere)
    return std::nullopt;
  text.remove_prefix(slashes + 2);
  return scheme;
}

// Not std::regex, whose matching overflows the stack on long items.
class posix_pattern : detail::pinned {
 public:
  posix_pattern(std::string_view what, const std::string& text) {
    if (const int error = regcomp(&compiled_, text.c_str(), REG_EXTENDED)) {
      std::array<char, 256> cause{};
      regerror(error, &compiled_, cause.data(), cause.size());
      throw std::invalid_argument(
          fmt::format("{} must be a POSIX extended regular expression, not '{}': {}", what, text,
                      cause.data()));
    }
  }
  ~posix_pattern() { regfree(&compiled_); }

  [[nodiscard]] std::string_view find_in(const std::string& item) const {
    std::array<regmatch_t, 2> found{};
    if (regexec(&compiled_, item.c_str(), found.size(), found.data(), 0) != 0) return {};
    const regmatch_t part = found.at(compiled_.re_nsub > 0 ? 1 : 0);
    if (part.rm_so < 0) return {};
    return std::string_view(item).substr(static_cast<std::size_t>(part.rm_so),
                                         static_cast<std::size_t>(part.rm_eo - part.rm_so));
  }

 private:
  regex_t compiled_{};
};

}  // namespace

std::string host_key(std::string_view item) {
  std::string_view text = detail::trim(item);
  const std::optional<std::string> scheme = take_scheme(text);
  text = text.substr(0, text.find_first_of("/?# \t\r\n"));
  // Without a scheme it is read as scp reads it: an @ after the colon is part of the path.
  const std::size_t at = text.rfind('@', scheme ? nowhere : text.find(':'));
  if (at != nowhere) text.remove_prefix(at + 1);

  const auto [host, rest] = split_host(text);
  std::optional<std::uint16_t> port;
  if (scheme || at == nowhere) port = detail::parse_number<std::uint16_t>(rest);
  if (scheme && rest.empty()) port = usual_port(*scheme);
  return fitted_key(port && !host.empty() ? fmt::format("{}:{}", host, *port) : host);
}

key_finder pattern_key(std::string_view what, const std::string& pattern) {
  // regcomp() recurses for each bracket.
  constexpr std::size_t longest = 4096;
  if (pattern.empty() || pattern.size() > longest)
    throw std::invalid_argument(fmt::format("{} must have from 1 to {} bytes", what, longest));
  // It would take this for the letter, and match nothing.
  for (std::size_t at = pattern.find('\\'); at != nowhere; at = pattern.find('\\', at + 2)) {
    if (pattern.compare(at, 2, "\\d") == 0)
      throw std::invalid_argument(fmt::format("{} does not know \\d; write [0-9]", what));
  }
  return [compiled = std::make_shared<const posix_pattern>(what, pattern)](
             const std::string& item) { return fitted_key(compiled->find_in(item)); };
}

}  // namespace flyball::xargs

#include "url.hpp"

#include <charconv>
#include <cstdint>

#include "support/require.hpp"
#include "support/text.hpp"

namespace flyball::detail {
namespace {

std::string unescape(std::string_view text) {
  std::string plain;
  while (!text.empty()) {
    auto code = static_cast<unsigned char>(text[0]);
    const std::string_view part = text.substr(0, code == '%' ? 3 : 1);
    if (code == '%') {
      require(part.size() == 3 &&
                  std::from_chars(part.begin() + 1, part.end(), code, 16).ptr == part.end(),
              "in a Redis URL, % must be followed by two hexadecimal digits; write %25 for itself");
    }
    plain += static_cast<char>(code);
    text.remove_prefix(part.size());
  }
  return plain;
}

}  // namespace

redis_address parse_redis_url(std::string_view url) {
  constexpr std::string_view scheme = "redis://";
  constexpr std::size_t none = std::string_view::npos;
  require(!url.starts_with("rediss://"), "Redis over TLS (rediss://) is not supported");
  require(url.starts_with(scheme),
          "a Redis URL has the form redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE]");
  url.remove_prefix(scheme.size());

  redis_address address;
  if (const std::size_t at = url.rfind('@'); at != none) {
    // As for redis-cli, a lone word is the password.
    const std::size_t colon = url.substr(0, at).find(':');
    if (colon != none) address.user = unescape(url.substr(0, colon));
    address.password = unescape(url.substr(0, at).substr(colon + 1));
    url.remove_prefix(at + 1);
  }
  if (const std::size_t slash = url.find('/'); slash != none) {
    const auto database = parse_number<unsigned>(url.substr(slash + 1));
    require(database || slash + 1 == url.size(), "the database in a Redis URL must be a number");
    address.database = database.value_or(0);
    url = url.substr(0, slash);
  }
  if (const std::size_t colon = url.rfind(':'); colon != none && !url.ends_with(']')) {
    address.port = parse_number<std::uint16_t>(url.substr(colon + 1)).value_or(0);
    require(address.port > 0, "the port in a Redis URL must be from 1 to 65535");
    url = url.substr(0, colon);
  }
  if (url.starts_with('[') && url.ends_with(']')) url = url.substr(1, url.size() - 2);
  require(!url.empty(), "a Redis URL needs a host");
  address.host = url;
  return address;
}

}  // namespace flyball::detail

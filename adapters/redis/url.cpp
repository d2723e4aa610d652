#include "url.hpp"

#include <sys/un.h>

#include <charconv>
#include <cstdint>
#include <cstdlib>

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

constexpr std::size_t none = std::string_view::npos;

// As for redis-cli, a lone word is the password.
void read_login(std::string_view login, redis_address& address) {
  const std::size_t colon = login.find(':');
  if (colon != none) address.user = unescape(login.substr(0, colon));
  address.password = unescape(login.substr(colon + 1));
}

unsigned read_database(std::string_view text) {
  const auto database = parse_number<unsigned>(text);
  require(database || text.empty(), "the database in a Redis URL must be a number");
  return database.value_or(0);
}

redis_address read_socket(std::string_view url) {
  redis_address address;
  if (const std::size_t at = url.rfind("@/"); at != none && !url.starts_with('/')) {
    read_login(url.substr(0, at), address);
    url.remove_prefix(at + 1);
  }
  constexpr std::string_view query = "?db=";
  const std::size_t mark = url.find('?');
  require(url.starts_with('/') && (mark == none || url.substr(mark).starts_with(query)),
          "the URL of a Redis socket has the form unix://[[USER]:PASSWORD@]/PATH[?db=DATABASE]");
  if (mark != none) address.database = read_database(url.substr(mark + query.size()));
  address.socket = unescape(url.substr(0, mark));
  require(address.socket.size() < sizeof sockaddr_un().sun_path,
          "the path of a Redis socket must have at most 107 bytes");
  return address;
}

redis_address read_host(std::string_view url) {
  redis_address address;
  if (const std::size_t at = url.rfind('@'); at != none) {
    read_login(url.substr(0, at), address);
    url.remove_prefix(at + 1);
  }
  if (const std::size_t slash = url.find('/'); slash != none) {
    address.database = read_database(url.substr(slash + 1));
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

}  // namespace

redis_address parse_redis_url(std::string_view url) {
  constexpr std::string_view by_host = "redis://";
  constexpr std::string_view by_socket = "unix://";
  require(!url.starts_with("rediss://"), "Redis over TLS (rediss://) is not supported");
  require(
      url.starts_with(by_host) || url.starts_with(by_socket),
      "a Redis URL has the form redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE] or unix:///PATH");
  redis_address address = url.starts_with(by_host) ? read_host(url.substr(by_host.size()))
                                                   : read_socket(url.substr(by_socket.size()));
  // NOLINTNEXTLINE(concurrency-mt-unsafe)
  const char* const secret = std::getenv("FLYBALL_REDIS_PASSWORD");
  if (address.password.value_or("").empty() && secret != nullptr && *secret != '\0')
    address.password = secret;
  return address;
}

}  // namespace flyball::detail

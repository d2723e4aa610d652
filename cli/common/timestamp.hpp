// Dates with times, as ISO 8601 and web servers write them.
#pragma once

#include <optional>
#include <string_view>

#include <flyball/time.hpp>

namespace flyball::cli {

struct timestamp {
  seconds unix_time;  // as if in UTC, without a zone
  bool has_zone;
};

// 2026-03-01T12:00:00.5+01:00, 2026-03-01 12:00 UTC, 20260301T120000Z, 2026/03/01 or
// 01/Mar/2026:12:00:00 +0100. Empty for any other text, and for a day that no calendar has.
[[nodiscard]] std::optional<timestamp> parse_timestamp(std::string_view text);

}  // namespace flyball::cli

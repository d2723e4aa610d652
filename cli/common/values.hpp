// Numbers, times and rates on the command line. Each throws std::invalid_argument naming `what`.
#pragma once

#include <cstddef>
#include <string_view>

#include <flyball/destination.hpp>
#include <flyball/time.hpp>

namespace flyball::cli {

[[nodiscard]] std::size_t parse_count(std::string_view what, std::string_view text,
                                      std::size_t least, std::size_t most);

struct parsed_time {
  seconds value;  // a bare number counts as seconds
  bool has_unit;
};

// A number that is not negative, with an optional unit: ns, us, ms, s, m, min or h.
[[nodiscard]] parsed_time parse_time(std::string_view what, std::string_view text);

[[nodiscard]] seconds parse_time_between(std::string_view what, std::string_view text,
                                         seconds least, seconds most);

// STARTS/PERIOD[,burst=N], where the period is a unit or a time with one: 10/s, or 5/2m,burst=3.
[[nodiscard]] rate_limit parse_rate(std::string_view what, std::string_view text);

}  // namespace flyball::cli

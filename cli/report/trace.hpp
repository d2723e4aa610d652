// A decision trace, read back. docs/observability.md gives the format.
#pragma once

#include <cstdint>
#include <deque>
#include <filesystem>
#include <list>
#include <map>
#include <string>
#include <vector>

#include <flyball/time.hpp>

namespace flyball::cli {

struct trace_sample {
  seconds end{0};
  seconds elapsed{0};
  std::string state;
  double limit = 0;
  double running = 0;
  double succeeded = 0;
  double failed = 0;
  seconds latency{0};
};

struct trace_decision {
  seconds time{0};
  std::string state;
  std::string text;
};

struct trace_destination {
  struct reading {
    seconds time{0};
    double limit = 0;
    double succeeded = 0;  // since the pool last forgot it
    double failed = 0;
  };
  static constexpr std::size_t most_decisions_kept = 200;

  std::vector<reading> readings;
  double succeeded = 0;
  double failed = 0;
  double most_queued = 0;
  std::list<trace_decision> decisions;  // the latest
  std::uint64_t decision_count = 0;
};

struct trace {
  static constexpr std::size_t most_decisions_kept = 50'000;

  std::string name;
  std::int64_t started = 0;  // Unix time
  std::vector<trace_sample> samples;
  std::deque<trace_decision> decisions;  // the latest
  std::uint64_t decision_count = 0;
  std::map<std::string, trace_destination> destinations;
  bool cut_off = false;  // the last line is incomplete

  [[nodiscard]] seconds length() const;
};

// Throws naming the file and the line at fault, or the limit on its size.
[[nodiscard]] trace read_trace(const std::filesystem::path& file);

}  // namespace flyball::cli

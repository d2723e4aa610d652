// A decision trace, read back. docs/observability.md gives the format.
#pragma once

#include <cstdint>
#include <deque>
#include <filesystem>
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

struct trace {
  static constexpr std::size_t most_decisions_kept = 50'000;

  std::string name;
  std::int64_t started = 0;  // Unix time
  std::vector<trace_sample> samples;
  std::deque<trace_decision> decisions;  // the latest
  std::uint64_t decision_count = 0;
  bool cut_off = false;  // the last line is incomplete

  [[nodiscard]] seconds length() const;
};

// Throws naming the file and the line at fault, or the limit on its size.
[[nodiscard]] trace read_trace(const std::filesystem::path& file);

}  // namespace flyball::cli

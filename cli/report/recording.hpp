// --trace and --report, for the subcommands that run a pool.
#pragma once

#include <filesystem>
#include <vector>

#include "chart.hpp"
#include "common/output_file.hpp"
#include "support/files.hpp"

namespace flyball::cli {

[[nodiscard]] inline parameter trace_option() {
  return {"--trace", "OUT.jsonl", "Write the controller's samples and decisions"};
}
[[nodiscard]] inline parameter report_option() {
  return {"--report", "OUT.html", "Write a page that shows them"};
}

class recording {
 public:
  // Throws now, not after the run, if either file cannot be written.
  explicit recording(const arguments& given);

  // For options::trace_file; empty if neither is wanted.
  [[nodiscard]] const std::filesystem::path& trace_file() const { return trace_file_; }
  // Once the pool is gone.
  void write_report(const std::vector<charts::point>& utilization = {}) const;

 private:
  std::filesystem::path trace_file_;
  output_file report_;
  detail::descriptor nameless_trace_;
};

}  // namespace flyball::cli

// A trace as one HTML page that needs no script and no other file.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "chart.hpp"
#include "report/trace.hpp"

namespace flyball::cli {

struct trace_totals {
  double succeeded = 0;
  double failed = 0;
  double throughput = 0;
  std::size_t threads = 0;  // the limit that it held for longest in the second half
};

[[nodiscard]] trace_totals totals_of(const trace& recorded);

// `utilization` is a share over seconds, for a caller that could see the bottleneck.
[[nodiscard]] std::string report_page(const trace& recorded,
                                      const std::vector<charts::point>& utilization = {});

}  // namespace flyball::cli

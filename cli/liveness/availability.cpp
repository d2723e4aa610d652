#include "liveness/availability.hpp"

#include <algorithm>
#include <list>
#include <tuple>

#include "common/trace_table.hpp"

namespace flyball::cli {
namespace {

struct availability_row {
  std::size_t node;
  seconds start;
  seconds end;
  bool up;
  const detail::csv_row* source;
};

}  // namespace

availability read_availability(const std::filesystem::path& path) {
  trace_table table(path, "node, start_s, end_s and up");
  const std::size_t node = table.column({"node"}, 0);
  const std::size_t start = table.column({"start_s", "start"}, 1);
  const std::size_t end = table.column({"end_s", "end"}, 2);
  const std::size_t up = table.column({"up"}, 3);
  std::vector<availability_row> rows;
  for (const detail::csv_row& row : table.csv().rows) {
    rows.push_back({table.number_of_name(row, node), table.time(row, start), table.time(row, end),
                    table.csv().flag(row, up), &row});
    if (rows.back().end < rows.back().start) table.csv().reject(row, end, "is before the start");
  }
  std::ranges::sort(rows, {}, [](const availability_row& row) {
    return std::tuple(row.node, row.start, row.end, row.source);
  });

  const seconds origin = std::ranges::min(rows, {}, &availability_row::start).start;
  availability trace{.nodes = rows.back().node + 1, .changes = {}};
  const availability_row* before = nullptr;  // the row that this one continues
  for (const availability_row& row : rows) {
    if (before != nullptr && before->node == row.node && row.start < before->end) {
      table.csv().reject(*row.source, start,
                         fmt::format("overlaps the interval of line {}", before->source->line));
    }
    const bool continues =
        before != nullptr && before->node == row.node && row.start == before->end;
    if (continues) trace.changes.pop_back();
    if (!continues || before->up != row.up) {
      trace.changes.push_back(
          {row.start - origin, row.node, row.up ? node_state::up : node_state::down});
    }
    trace.changes.push_back({row.end - origin, row.node, node_state::unobserved});
    if (continues && before->up && !row.up) ++trace.failures;
    (row.up ? trace.time_up : trace.time_down) += row.end - row.start;
    before = &row;
  }
  // Clang warns of libstdc++ 12's stable_sort(), which calls a deprecated function.
  std::list<state_change> in_order(trace.changes.begin(), trace.changes.end());
  in_order.sort(
      [](const state_change& one, const state_change& other) { return one.at < other.at; });
  std::ranges::copy(in_order, trace.changes.begin());
  if (trace.failures == 0) table.refuse("has no failure to detect: no node goes from up to down");
  if (trace.time_up + trace.time_down == seconds(0)) table.refuse("covers no time");
  return trace;
}

}  // namespace flyball::cli

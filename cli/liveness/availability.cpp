#include "liveness/availability.hpp"

#include <algorithm>
#include <list>
#include <tuple>

#include <fmt/core.h>
#include <boost/algorithm/string/predicate.hpp>

#include "common/trace_table.hpp"

namespace flyball::cli {
namespace {

struct availability_row {
  std::size_t node;
  seconds start;
  seconds end;
  bool up;
  std::size_t line;
};

bool is_up(const trace_table& table, const detail::csv_row& row, std::size_t column) {
  const std::string& state = row.fields[column];
  if (boost::iequals(state, "up")) return true;
  return !boost::iequals(state, "down") && table.csv().flag(row, column);
}

}  // namespace

availability read_availability(const arguments& given) {
  trace_table table(given, "node, start_s, end_s and up", 4);
  const std::size_t node = table.take_column("--node-column", {"node", "host"}, 0);
  const std::size_t start =
      table.take_time_column("--start-column", {"start_s", "start", "start_time"}, 1);
  const std::size_t end = table.take_time_column("--end-column", {"end_s", "end", "end_time"}, 2);
  const std::size_t up = table.take_column("--up-column", {"up"}, 3);
  std::vector<availability_row> rows;
  table.read_rows([&](const detail::csv_row& row) {
    rows.push_back({table.number_of_name(row, node), table.time(row, start), table.time(row, end),
                    is_up(table, row, up), row.line});
    if (rows.back().end < rows.back().start) table.csv().reject(row, end, "is before the start");
  });
  std::ranges::sort(rows, {}, [](const availability_row& row) {
    return std::tuple(row.node, row.start, row.end, row.line);
  });

  const seconds origin = std::ranges::min(rows, {}, &availability_row::start).start;
  availability trace{.nodes = rows.back().node + 1, .changes = {}};
  const availability_row* before = nullptr;  // the row that this one continues
  for (const availability_row& row : rows) {
    if (before != nullptr && before->node == row.node && row.start < before->end) {
      table.reject_line(row.line, start,
                        fmt::format("overlaps the interval of line {}", before->line));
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
  if (trace.failures == 0)
    table.csv().refuse("has no failure to detect: no node goes from up to down");
  if (trace.time_up + trace.time_down == seconds(0)) table.csv().refuse("covers no time");
  return trace;
}

}  // namespace flyball::cli

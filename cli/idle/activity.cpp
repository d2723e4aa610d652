#include "idle/activity.hpp"

#include <algorithm>
#include <cstddef>

#include "common/trace_table.hpp"

namespace flyball::cli {

activity read_activity(const arguments& given) {
  trace_table table(given, "time_s and client", 2, access_logs::by_client_and_time);
  const std::size_t width = table.csv().width();
  // A log's lines end in "client ident user [time]", perhaps after a virtual host.
  const bool is_log = table.format() == table_format::access_log;
  const std::size_t time = table.take_time_column(
      "--time-column", {"time_s", "time", "timestamp", "datetime", "ts"}, is_log ? width - 1 : 0);
  // Beside the time, a lone column can only be the client.
  const std::size_t client =
      width == 2 ? table.take_column("--client-column", 1 - time)
                 : table.take_column("--client-column", {"client"}, is_log ? width - 4 : 1);
  activity trace;
  seconds origin = seconds::max();
  table.read_rows([&](const detail::csv_row& row) {
    const std::size_t id = table.number_of_name(row, client);
    if (id == trace.clients.size()) trace.clients.emplace_back();
    origin = std::min(origin, trace.clients[id].emplace_back(table.time(row, time)));
  });
  for (std::vector<seconds>& uses : trace.clients) {
    std::ranges::sort(uses);
    for (seconds& use : uses) use -= origin;
    trace.length = std::max(trace.length, uses.back());
  }
  if (trace.length == seconds(0)) table.csv().refuse("covers no time: all its times are the same");
  return trace;
}

}  // namespace flyball::cli

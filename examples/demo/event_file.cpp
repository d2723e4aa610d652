#include "event_file.hpp"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "support/csv.hpp"
#include "support/files.hpp"

namespace demo {

event_file generate_events() {
  constexpr int count = 40'000;
  event_file made{.columns = {"event", "client"}, .events = {}};
  for (int i = 0; i < count; ++i) {
    const std::string client = std::to_string(i * 7919 % 2503);
    made.events.push_back({{std::to_string(i), client}, client});
  }
  return made;
}

event_file read_events(const std::filesystem::path& path) {
  constexpr std::size_t largest = std::size_t{64} << 20U;
  flyball::detail::csv_table table = flyball::detail::read_csv(path, largest);
  if (table.rows.empty()) throw std::runtime_error(path.string() + " has no events");
  const std::size_t key = table.find("client").value_or(table.rows.front().fields.size() - 1);
  event_file read{.columns = std::move(table.header), .events = {}};
  for (auto& row : table.rows) read.events.push_back({row.fields, row.fields[key]});
  return read;
}

void write_enriched(const std::filesystem::path& path, const event_file& input,
                    const std::vector<std::string>& regions) {
  const auto line = [](std::vector<std::string> fields, const std::string& last) {
    fields.push_back(last);
    return flyball::detail::csv_line(fields);
  };
  std::string text = input.columns.empty() ? "" : line(input.columns, "region");
  for (std::size_t i = 0; i < regions.size(); ++i) text += line(input.events[i].fields, regions[i]);
  flyball::detail::replace_file(path, text);
}

}  // namespace demo

// The demo's events: the rows of a CSV file with a header, keyed by the column "client" if there is
// one, and else by the last.
#pragma once

#include <filesystem>
#include <string>
#include <vector>

namespace demo {

struct event {
  std::vector<std::string> fields;
  std::string key;
};

struct event_file {
  std::vector<std::string> columns;
  std::vector<event> events;
};

[[nodiscard]] event_file generate_events();
[[nodiscard]] event_file read_events(const std::filesystem::path& path);
void write_enriched(const std::filesystem::path& path, const event_file& input,
                    const std::vector<std::string>& regions);

}  // namespace demo

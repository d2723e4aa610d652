#include "resilience/replicas/table_file.hpp"

#include <fcntl.h>
#include <sys/file.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <cmath>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#include "support/csv.hpp"
#include "support/files.hpp"
#include "support/text.hpp"

namespace flyball::detail {
namespace {

constexpr std::string_view table_format = "flyball-latencies";
constexpr std::string_view table_version = "1";
constexpr std::size_t largest_table = std::size_t{4} << 20U;
constexpr std::chrono::days oldest_latency{30};

std::vector<std::string> table_columns() {
  return {"replica", "log_mean", "log_variance", "requests", "sampled_unix_ms"};
}

// On a file of its own, because the table's is replaced at each write.
descriptor lock_table(std::filesystem::path path) {
  constexpr int tries = 1000;
  path += ".lock";
  descriptor file(path, O_RDWR | O_CREAT);
  for (int i = 0; ::flock(file.get(), LOCK_EX | LOCK_NB) != 0; ++i) {
    if (errno != EWOULDBLOCK || i == tries) throw_file_error("lock", path);
    std::this_thread::sleep_for(std::chrono::milliseconds(1));
  }
  return file;
}

void require_table_format(std::string_view text, const std::filesystem::path& path) {
  const std::string source = "flyball: " + path.string();
  if (!text.starts_with(table_format)) throw std::runtime_error(source + " is not a latency table");
  const std::string_view rest = trim(text.substr(table_format.size()));
  const std::string_view version = rest.substr(0, rest.find_first_not_of("0123456789"));
  if (version != table_version) {
    throw std::runtime_error(source + " has format version " + std::string(version) +
                             ", which this release cannot read");
  }
}

latency_estimates read_latencies(const std::filesystem::path& path, moment now, seconds unix_now) {
  constexpr double largest_log = 100;
  constexpr double largest_count = 1e18;
  latency_estimates found;
  if (!std::filesystem::exists(path)) return found;
  const std::string text = read_text_file(path, largest_table);
  if (trim(text).empty()) return found;
  require_table_format(trim(text), path);
  const csv_table table(text, path.string());
  if (table.header != table_columns()) table.refuse("lacks its header");
  for (const csv_row& row : table.rows) {
    const auto within = [&](std::size_t column, double least, double most) {
      const double value = table.number(row, column);
      if (value < least || value > most) table.reject(row, column, "is out of range");
      return value;
    };
    const seconds age = unix_now - seconds(within(4, 0, largest_count) / 1000);
    // One from the future would win every merge until its time came.
    if (age > oldest_latency || age < -std::chrono::seconds(1)) continue;
    found[row.fields[0]] = {
        .log_mean = within(1, -largest_log, largest_log),
        .log_variance = within(2, 0, largest_log * largest_log),
        .requests = static_cast<std::uint64_t>(within(3, 0, largest_count)),
        .sampled_at = now - std::chrono::ceil<moment>(std::max(age, seconds(0)))};
  }
  return found;
}

}  // namespace

latency_estimates share_latencies(const std::filesystem::path& path, const latency_estimates& ours,
                                  moment now, seconds unix_now) {
  const descriptor lock = lock_table(regular_target(path));
  latency_estimates theirs = read_latencies(path, now, unix_now);
  std::erase_if(theirs, [&](const auto& entry) {
    const auto own = ours.find(entry.first);
    return own != ours.end() && own->second.sampled_at >= entry.second.sampled_at;
  });
  latency_estimates merged = theirs;
  merged.insert(ours.begin(), ours.end());

  std::string text = std::string(table_format) + " " + std::string(table_version) + "\n" +
                     csv_line(table_columns());
  for (const auto& [name, known] : merged) {
    const seconds sampled = unix_now - (now - known.sampled_at);
    text += csv_line({name, format_number(known.log_mean), format_number(known.log_variance),
                      std::to_string(known.requests),
                      std::to_string(std::llround(1000 * sampled.count()))});
  }
  if (!merged.empty()) replace_file(path, text);
  return theirs;
}

}  // namespace flyball::detail

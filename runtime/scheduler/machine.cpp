#include "scheduler/machine.hpp"

#include <pthread.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include <algorithm>
#include <cmath>
#include <fstream>
#include <limits>
#include <sstream>
#include <string>
#include <utility>

#include "support/text.hpp"

namespace flyball::detail {
namespace {

constexpr double no_limit = std::numeric_limits<double>::infinity();

// Empty if the file cannot be read.
std::string text_at(const std::filesystem::path& path) {
  std::ostringstream text;
  text << std::ifstream(path).rdbuf();
  return text.str();
}

// The word after the `key` that starts a line, or with no key the first word.
std::optional<double> figure_after(std::string_view text, std::string_view key = "") {
  std::size_t at = text.find(key);
  while (at != std::string_view::npos && at > 0 && text[at - 1] != '\n')
    at = text.find(key, at + 1);
  if (at == std::string_view::npos) return std::nullopt;
  const std::string_view rest = trim(text.substr(at + key.size()));
  const auto figure = parse_number<double>(rest.substr(0, rest.find_first_of(" \n")));
  return figure && std::isfinite(*figure) && *figure >= 0 ? figure : std::nullopt;
}

double default_stack_size() {
  pthread_attr_t attributes{};
  std::size_t size = 0;
  if (pthread_getattr_default_np(&attributes) != 0) return 0;
  pthread_attr_getstacksize(&attributes, &size);
  pthread_attr_destroy(&attributes);
  return static_cast<double>(size);
}

std::optional<usage> under_limit(int resource, usage taken) {
  const double limit = soft_limit(resource);
  if (limit == no_limit) return std::nullopt;
  taken.spare = std::max(limit - taken.used, 0.0);
  return taken;
}

std::optional<double> spare_in(const control_group& group, double own) {
  const auto figure = [&](const char* name) { return figure_in(group.folder / name); };
  // Beyond memory.high nothing is killed, but everything crawls.
  const double most = group.unified ? std::min(figure("memory.max").value_or(no_limit),
                                               figure("memory.high").value_or(no_limit))
                                    : figure("memory.limit_in_bytes").value_or(no_limit);
  // Version 1 writes no limit as about 2^63.
  if (most > 0x1p62) return std::nullopt;
  const std::string details = text_at(group.folder / "memory.stat");
  const std::string prefix = group.unified ? "" : "total_";
  const double used =
      figure(group.unified ? "memory.current" : "memory.usage_in_bytes").value_or(0) -
      figure_after(details, prefix + "inactive_file ").value_or(0) -
      figure_after(details, prefix + "active_file ").value_or(0);
  return std::max(most - std::max(used, own), 0.0);
}

}  // namespace

std::optional<double> figure_in(const std::filesystem::path& path) {
  return figure_after(text_at(path));
}

double soft_limit(int resource) {
  rlimit limit{};
  if (getrlimit(resource, &limit) != 0 || limit.rlim_cur == RLIM_INFINITY) return no_limit;
  return static_cast<double>(limit.rlim_cur);
}

std::optional<double> open_files() {
  // Since Linux 6.2 the folder's size is the count, which saves listing it.
  constexpr const char* folder = "/proc/self/fd";
  struct stat about{};
  if (stat(folder, &about) != 0) return std::nullopt;
  if (about.st_size > 0) return static_cast<double>(about.st_size);
  std::error_code error;
  double count = 0;
  for (std::filesystem::directory_iterator at(folder, error);
       !error && at != std::filesystem::directory_iterator(); at.increment(error)) {
    ++count;
  }
  return error == std::errc::too_many_files_open ? soft_limit(RLIMIT_NOFILE) : count;
}

machine_reader::machine_reader(std::filesystem::path root, std::size_t stack_size)
    : root_(std::move(root)), stack_size_(stack_size) {}

std::optional<double> machine_reader::spare_memory(double own) const {
  std::optional<double> least = figure_after(text_at(root_ / "proc/meminfo"), "MemAvailable:");
  if (least) *least *= 1024;
  for (const control_group& group : groups_) {
    if (const auto spare = spare_in(group, own)) least = std::min(*spare, least.value_or(*spare));
  }
  return least;
}

machine_reader::readings machine_reader::read() {
  readings found;
  auto& [memory, data, addresses, files] = found;
  if (const auto open = open_files())
    files = under_limit(RLIMIT_NOFILE, {.used = *open, .peak = *open});

  const std::string status = text_at(root_ / "proc/self/status");
  if (status.empty()) return found;
  const auto bytes = [&](std::string_view key) {
    return 1024 * figure_after(status, key).value_or(0);
  };
  // A record that has risen shows what tasks took and gave back between two readings.
  const auto fall_from = [](double& record, double latest, double now) {
    return latest > std::exchange(record, latest) ? std::max(latest - now, 0.0) : 0;
  };

  // Pages of mapped files can be dropped, and so are not counted.
  const double resident = bytes("VmRSS:") - bytes("RssFile:");
  const double freed = fall_from(resident_record_, bytes("VmHWM:"), bytes("VmRSS:"));
  if (const auto spare = spare_memory(resident))
    memory = {.used = resident, .peak = resident + freed, .spare = *spare};

  // To align a thread's new arena, glibc's malloc maps this much more for a moment.
  constexpr double arena_slack = 64 << 20U;
  const double unmapped =
      fall_from(mapped_record_, bytes("VmPeak:"), bytes("VmSize:") + arena_slack);
  const double stack = stack_size_ > 0 ? static_cast<double>(stack_size_) : default_stack_size();
  const auto mapped = [&](double used) {
    return usage{.used = used, .peak = used + unmapped, .per_thread = stack};
  };
  data = under_limit(RLIMIT_DATA, mapped(bytes("VmData:")));
  addresses = under_limit(RLIMIT_AS, mapped(bytes("VmSize:")));
  return found;
}

}  // namespace flyball::detail

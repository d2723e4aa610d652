#include "scheduler/machine.hpp"

#include <pthread.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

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

std::optional<double> figure_in(const std::filesystem::path& path) {
  return figure_after(text_at(path));
}

std::vector<std::filesystem::path> process_folders(const std::filesystem::path& root) {
  std::vector<std::filesystem::path> folders;
  std::error_code unreadable;
  for (std::filesystem::directory_iterator at(root / "proc", unreadable);
       !unreadable && at != std::filesystem::directory_iterator(); at.increment(unreadable)) {
    if (parse_number<pid_t>(at->path().filename().native())) folders.push_back(at->path());
  }
  return folders;
}

double threads_of_this_user(const std::filesystem::path& root) {
  double threads = 0;
  for (const std::filesystem::path& folder : process_folders(root)) {
    struct stat tasks{};
    // A folder has two links more than it has subfolders.
    if (stat((folder / "task").c_str(), &tasks) == 0 && tasks.st_uid == getuid()) {
      threads += static_cast<double>(tasks.st_nlink) - 2;
    }
  }
  return threads;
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

std::size_t room_for_jobs(const std::filesystem::path& root) {
  // Two pipes while it starts, of which one end each stays, beside a handle on the process.
  constexpr double files_per_job = 4;
  // Its worker, its process, and two that it may start itself.
  constexpr double processes_per_job = 4;
  constexpr double own_needs = 16;

  double processes = getuid() == 0 ? std::numeric_limits<int>::max()
                                   : soft_limit(RLIMIT_NPROC) - threads_of_this_user(root);
  for (const auto& [folder, unified] : control_groups("pids", root)) {
    if (const auto most = figure_in(folder / "pids.max")) {
      processes = std::min(processes, *most - figure_in(folder / "pids.current").value_or(0));
    }
  }
  const double files = soft_limit(RLIMIT_NOFILE) - open_files().value_or(0);
  return static_cast<std::size_t>(std::clamp<double>(
      std::min((files - own_needs) / files_per_job, (processes - own_needs) / processes_per_job), 1,
      std::numeric_limits<int>::max()));
}

std::map<pid_t, seconds> cpu_time_by_group() {
  const seconds tick(1 / static_cast<double>(sysconf(_SC_CLK_TCK)));
  std::map<pid_t, seconds> used;
  for (const std::filesystem::path& folder : process_folders("/")) {
    std::string line;
    std::getline(std::ifstream(folder / "stat"), line);
    // As proc(5) numbers them, 5 is the group and 14 to 17 are times. The name, 2, may hold
    // anything.
    std::istringstream fields(line.substr(line.rfind(')') + 1));
    pid_t group = 0;
    std::string field;
    for (int number = 3; number <= 17 && fields >> field; ++number) {
      if (number == 5) group = parse_number<pid_t>(field).value_or(0);
      if (number >= 14) used[group] += tick * parse_number<double>(field).value_or(0);
    }
  }
  return used;
}

memory_gauge::memory_gauge(std::filesystem::path root) : reader_(std::move(root)) {}

// Whatever has gone since the start is put down to the jobs, which errs on the safe side.
std::optional<std::size_t> memory_gauge::jobs_that_fit(std::size_t running,
                                                       double largest_process) {
  constexpr double smallest_job = 1 << 20U;
  const std::optional<double> now = reader_.spare_memory();
  if (!now) return std::nullopt;
  without_jobs_ = std::max(without_jobs_, *now);
  const double each = running > 0 ? (without_jobs_ - *now) / static_cast<double>(running) : 0;
  return static_cast<std::size_t>(std::max(
      1.0, usable_share * without_jobs_ / std::max({each, largest_process, smallest_job})));
}

}  // namespace flyball::detail

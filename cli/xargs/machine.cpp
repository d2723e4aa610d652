#include "xargs/machine.hpp"

#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <limits>
#include <sstream>
#include <string>
#include <utility>

#include "support/text.hpp"

namespace flyball::xargs {
namespace {

// The word after `key`, or else the first.
std::optional<double> figure_in(const std::filesystem::path& path, std::string_view key = "") {
  std::ifstream file(path);
  std::string word;
  while (!key.empty() && file >> word && word != key) {
  }
  return file >> word ? detail::parse_number<double>(word) : std::nullopt;
}

std::vector<std::filesystem::path> process_folders(const std::filesystem::path& root) {
  std::vector<std::filesystem::path> folders;
  std::error_code unreadable;
  for (std::filesystem::directory_iterator at(root / "proc", unreadable);
       !unreadable && at != std::filesystem::directory_iterator(); at.increment(unreadable)) {
    if (detail::parse_number<pid_t>(at->path().filename().native())) folders.push_back(at->path());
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
  getrlimit(resource, &limit);
  return static_cast<double>(limit.rlim_cur);
}

}  // namespace

std::size_t room_for_jobs(const std::filesystem::path& root) {
  // Two pipes while it starts, of which one end each stays, beside a handle on the process.
  constexpr double files_per_job = 4;
  // Its worker, its process, and two that it may start itself.
  constexpr double processes_per_job = 4;
  constexpr double own_needs = 16;

  std::error_code unreadable;
  const auto open_files =
      std::distance(std::filesystem::directory_iterator("/proc/self/fd", unreadable), {});
  double processes = getuid() == 0 ? std::numeric_limits<int>::max()
                                   : soft_limit(RLIMIT_NPROC) - threads_of_this_user(root);
  for (const auto& [folder, unified] : detail::control_groups("pids", root)) {
    if (const auto most = figure_in(folder / "pids.max")) {
      processes = std::min(processes, *most - figure_in(folder / "pids.current").value_or(0));
    }
  }
  const double files = soft_limit(RLIMIT_NOFILE) - static_cast<double>(open_files);
  return static_cast<std::size_t>(std::max(
      1.0,
      std::min((files - own_needs) / files_per_job, (processes - own_needs) / processes_per_job)));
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
      if (number == 5) group = detail::parse_number<pid_t>(field).value_or(0);
      if (number >= 14) used[group] += tick * detail::parse_number<double>(field).value_or(0);
    }
  }
  return used;
}

memory_gauge::memory_gauge(std::filesystem::path root) : root_(std::move(root)) {}

std::optional<double> memory_gauge::available() const {
  std::optional<double> least = figure_in(root_ / "proc/meminfo", "MemAvailable:");
  if (least) *least *= 1024;
  for (const auto& [folder, unified] : groups_) {
    const auto most = figure_in(folder / (unified ? "memory.max" : "memory.limit_in_bytes"));
    if (!most) continue;
    const double spare =
        *most -
        figure_in(folder / (unified ? "memory.current" : "memory.usage_in_bytes")).value_or(0) +
        figure_in(folder / "memory.stat", unified ? "inactive_file" : "total_inactive_file")
            .value_or(0);
    least = std::min(spare, least.value_or(spare));
  }
  return least;
}

// Whatever has gone since the start is put down to the jobs, which errs on the safe side.
std::optional<std::size_t> memory_gauge::jobs_that_fit(std::size_t running,
                                                       double largest_process) {
  constexpr double usable = 0.8;
  constexpr double smallest_job = 1 << 20U;
  const std::optional<double> now = available();
  if (!now) return std::nullopt;
  without_jobs_ = std::max(without_jobs_, *now);
  const double each = running > 0 ? (without_jobs_ - *now) / static_cast<double>(running) : 0;
  return static_cast<std::size_t>(
      std::max(1.0, usable * without_jobs_ / std::max({each, largest_process, smallest_job})));
}

}  // namespace flyball::xargs

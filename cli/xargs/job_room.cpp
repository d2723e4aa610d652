#include "xargs/job_room.hpp"

#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <fstream>
#include <limits>
#include <sstream>
#include <string>
#include <utility>
#include <vector>

#include "support/text.hpp"

namespace flyball::xargs {
namespace {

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

}  // namespace

std::size_t room_for_jobs(const std::filesystem::path& root) {
  // Two pipes while it starts, of which one end each stays, beside a handle on the process.
  constexpr double files_per_job = 4;
  // Its worker, its process, and two that it may start itself.
  constexpr double processes_per_job = 4;
  constexpr double own_needs = 16;

  double processes = getuid() == 0 ? std::numeric_limits<int>::max()
                                   : detail::soft_limit(RLIMIT_NPROC) - threads_of_this_user(root);
  for (const auto& [folder, unified] : detail::control_groups("pids", root)) {
    if (const auto most = detail::figure_in(folder / "pids.max")) {
      processes =
          std::min(processes, *most - detail::figure_in(folder / "pids.current").value_or(0));
    }
  }
  const double files = detail::soft_limit(RLIMIT_NOFILE) - detail::open_files().value_or(0);
  return static_cast<std::size_t>(std::clamp<double>(
      std::min((files - own_needs) / files_per_job, (processes - own_needs) / processes_per_job), 1,
      std::numeric_limits<int>::max()));
}

std::map<pid_t, group_reading> read_process_groups() {
  // As proc(5) numbers the fields. The name, which comes before them, may hold anything.
  constexpr int state_field = 3;
  constexpr int group_field = 5;
  constexpr int first_time_field = 14;
  constexpr int last_time_field = 17;
  constexpr int exit_code_field = 52;
  const seconds tick(1 / static_cast<double>(sysconf(_SC_CLK_TCK)));
  std::map<pid_t, group_reading> groups;
  for (const std::filesystem::path& folder : process_folders("/")) {
    std::string line;
    std::getline(std::ifstream(folder / "stat"), line);
    std::istringstream fields(line.substr(line.rfind(')') + 1));
    std::string field;
    fields >> field;
    const int last = field == "T" ? exit_code_field : last_time_field;
    pid_t group = 0;
    for (int number = state_field + 1; number <= last && fields >> field; ++number) {
      if (number == group_field) group = detail::parse_number<pid_t>(field).value_or(0);
      if (number >= first_time_field && number <= last_time_field)
        groups[group].cpu += tick * detail::parse_number<double>(field).value_or(0);
      if (number == exit_code_field && field != "0")
        groups[group].stopped_by = detail::parse_number<int>(field).value_or(0);
    }
  }
  return groups;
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
      1.0, detail::usable_share * without_jobs_ / std::max({each, largest_process, smallest_job})));
}

}  // namespace flyball::xargs

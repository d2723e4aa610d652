// The job log: a line for each item that has an answer. docs/xargs.md gives the format.
#pragma once

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "support/files.hpp"
#include "xargs/job.hpp"

namespace flyball::xargs {

// What an earlier run logged.
class earlier_run {
 public:
  earlier_run() = default;
  // A missing file is an empty log. Throws naming the line of a damaged one, unless it is the last.
  explicit earlier_run(const std::filesystem::path& file);

  // Both throw if the input is not the one that was logged.
  [[nodiscard]] bool succeeded(const item& one) const;
  void check_length(std::uint64_t items) const;

 private:
  struct record {
    std::uint64_t number;
    std::size_t fingerprint;
    bool succeeded;
  };

  std::filesystem::path file_;
  std::vector<record> records_;  // by number
};

class job_log {
 public:
  // Starts the file anew, or with `resume` goes on after its last whole line. Throws if another run
  // is using it, or if it holds anything but a job log.
  job_log(std::filesystem::path file, bool resume);

  void add(const job& ended);

 private:
  std::filesystem::path path_;
  detail::descriptor file_;
};

}  // namespace flyball::xargs

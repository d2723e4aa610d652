// The job log: a line for each item that has an answer. docs/xargs.md gives the format.
#pragma once

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <string>
#include <unordered_map>
#include <vector>

#include "support/files.hpp"
#include "xargs/job.hpp"
#include "xargs/settings.hpp"

namespace flyball::xargs {

// What an earlier run logged.
class earlier_run {
 public:
  earlier_run() = default;
  // A missing file is an empty log. Throws naming the line of a damaged one, unless it is the last.
  earlier_run(const std::filesystem::path& file, item_identity known_by, const status_set& answers);

  // By number, both throw if the input is not the one that was logged. By text, each success in the
  // log answers for one item.
  [[nodiscard]] bool succeeded(const item& one);
  void check_length(std::uint64_t items) const;

 private:
  struct record {
    std::uint64_t number;
    std::size_t fingerprint;
    bool succeeded;
  };

  std::filesystem::path file_;
  std::vector<record> records_;                               // by number
  std::unordered_map<std::string, std::uint64_t> successes_;  // by text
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

// What the user asked of flyball xargs.
#pragma once

#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <flyball/destination.hpp>
#include <flyball/kafka.hpp>
#include <flyball/redis.hpp>
#include <flyball/time.hpp>

#include "xargs/command_template.hpp"
#include "xargs/destination_key.hpp"
#include "xargs/splitter.hpp"

namespace flyball::xargs {

struct job_size {
  std::size_t items = 1;
  bool is_stated = false;  // `items` is
  // Of the items and their pointers: what Linux allows at the least, less room for the environment.
  std::size_t most_bytes = 100'000;
  std::optional<std::size_t> most_chars{};  // of the whole command line
  // A stated number of items that does not fit is an error, and an error drops an unfilled job.
  bool exits_if_too_long = false;
};

// How --resume knows an item in the job log.
enum class item_identity : std::uint8_t { number, text };

struct settings {
  std::function<void(std::string_view)> say{};  // a warning
  bool gnu = false;
  command_template command{};

  std::optional<std::filesystem::path> input{};  // empty: standard input
  item_format format{};
  std::optional<std::vector<std::string>> listed{};
  std::optional<flyball::redis::consumer_options> redis{};
  std::optional<flyball::kafka::consumer_options> kafka{};
  job_size size{};
  bool runs_if_empty = false;

  std::optional<std::size_t> jobs{};  // empty: tuned
  std::size_t max_jobs = 1;
  key_finder destination_of{};  // empty: one limit for all jobs
  rate_limit rate{};
  rate_limit rate_each{};

  bool keep_order = false;
  bool line_buffer = false;
  bool verbose = false;
  status_set answers{1};
  bool halt = false;
  std::size_t retries = 0;
  std::optional<seconds> timeout{};
  bool restart = false;

  std::optional<std::filesystem::path> job_log{};
  std::optional<item_identity> resume{};
  std::filesystem::path state_file{};
  std::filesystem::path trace_file{};
};

// Both return the exit status, which is 128 + N if signal N has ended the run.
[[nodiscard]] int run_jobs(const settings& asked);
[[nodiscard]] int print_jobs(const settings& asked);

}  // namespace flyball::xargs

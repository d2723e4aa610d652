// What the user asked of flyball xargs.
#pragma once

#include <cstddef>
#include <filesystem>
#include <optional>
#include <string>
#include <vector>

#include <flyball/destination.hpp>
#include <flyball/kafka.hpp>
#include <flyball/redis.hpp>
#include <flyball/time.hpp>

#include "xargs/destination_key.hpp"

namespace flyball::xargs {

struct settings {
  std::vector<std::string> command{};
  std::string marker{};

  std::optional<std::filesystem::path> input{};  // empty: standard input
  bool nul_separated = false;
  std::optional<flyball::redis::consumer_options> redis{};
  std::optional<flyball::kafka::consumer_options> kafka{};
  std::size_t items_per_job = 1;

  std::optional<std::size_t> jobs{};  // empty: tuned
  std::size_t max_jobs = 1;
  key_finder destination_of{};  // empty: one limit for all jobs
  rate_limit rate{};
  rate_limit rate_each{};

  bool keep_order = false;
  bool line_buffer = false;
  bool halt = false;
  std::size_t retries = 0;
  std::optional<seconds> timeout{};
  bool restart = false;

  std::optional<std::filesystem::path> job_log{};
  bool resume = false;
  std::filesystem::path state_file{};
  std::filesystem::path trace_file{};
};

// Both return the exit status.
[[nodiscard]] int run_jobs(const settings& asked);
[[nodiscard]] int print_jobs(const settings& asked);

}  // namespace flyball::xargs

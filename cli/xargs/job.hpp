// One run of the user's command, on one or more items.
#pragma once

#include <array>
#include <bitset>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include <flyball/detail/event_guide.hpp>
#include <flyball/time.hpp>

#include "xargs/spool.hpp"

namespace flyball::xargs {

struct item {
  std::uint64_t number = 0;  // from 1, in the input
  std::string text{};
  std::vector<std::string> words{};  // if there are any, they are the arguments in its place
};

// The exit statuses that count as successes.
using status_set = std::bitset<256>;

struct ending {
  enum class kind : std::uint8_t {
    not_run,
    exited,     // `number` is the status
    signalled,  // the signal
    timed_out,
    unstartable,  // the errno
    unusable,     // the item cannot be an argument
    interrupted,  // by a signal to the whole run
  };

  kind how = kind::not_run;
  int number = 0;
  bool is_answer = false;  // an exit with a status that counts as a success

  [[nodiscard]] bool succeeded() const { return is_answer; }
  // Whether the job has an answer, good or bad.
  [[nodiscard]] bool conclusive() const { return how != kind::not_run && how != kind::interrupted; }
  // Whether no other job could be started either.
  [[nodiscard]] bool command_is_at_fault() const;
  // Whether the job asks that no other be started.
  [[nodiscard]] bool asks_to_abort() const;
  // As GNU xargs would exit.
  [[nodiscard]] int exit_status() const;
  [[nodiscard]] std::string describe() const;
};

struct job {
  explicit job(spill_file& spill) : output{spool(spill), spool(spill)} {}

  std::uint64_t sequence = 0;  // from 0, among this run's jobs
  std::uint64_t number = 0;    // for {#}
  std::vector<item> items;
  std::size_t item_bytes = 0;  // as arguments, with their pointers
  std::size_t chars = 0;       // of the command line, if that has a limit
  std::string destination;     // of all its items
  detail::event_facts facts;   // from Kafka
  bool taken_up = false;       // by a worker
  bool delivered = false;
  bool redeliverable = false;  // if it fails, Redis will offer it again
  std::size_t failures = 0;    // attempts that failed, rather than being restarted

  // Of the latest attempt.
  ending end;
  std::size_t attempts = 0;
  std::chrono::system_clock::time_point started;
  seconds took{0};
  std::array<spool, 2> output;  // standard output and standard error
  std::size_t backlog_share = 0;
};

using job_ptr = std::shared_ptr<job>;

}  // namespace flyball::xargs

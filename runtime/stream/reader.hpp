// The thread that fetches for a run, one batch at a time, so that a source may block.
#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <exception>
#include <mutex>
#include <optional>
#include <thread>

#include <flyball/detail/stream_core.hpp>

#include "scheduler/error_box.hpp"
#include "stream/mailbox.hpp"

namespace flyball::detail {

class source_reader {
 public:
  // The events themselves are in the intake, until the next ask().
  struct answer {
    std::size_t asked = 0;
    seconds took{0};
    bool more = true;
    std::exception_ptr error{};
  };

  // If the caller is a task, its pool waits for the run, and so must not be waited for in a fetch.
  source_reader(intake& input, mailbox& post);

  [[nodiscard]] bool busy() const { return busy_; }
  void ask(std::size_t most);
  // For events that are only to be skipped. It fetches a few at a time, and drops all but the last
  // batch, which is the answer. The others must be acknowledged meanwhile.
  void ask_to_skip(std::size_t count, std::size_t at_a_time);
  [[nodiscard]] std::size_t take_dropped() { return dropped_.exchange(0); }
  [[nodiscard]] std::optional<answer> collect();
  // A fetch that waits for input returns, and so does every later one.
  void interrupt() { interrupt_.request_stop(); }

 private:
  void serve(const std::stop_token& leave);
  void fetch(std::size_t most);
  void skip(std::size_t count);

  intake* input_;
  mailbox* post_;
  std::shared_ptr<error_box> callers_pool_;
  bool busy_ = false;
  std::stop_source interrupt_;
  std::mutex mutex_;
  std::condition_variable_any asked_;
  std::size_t wanted_ = 0;
  std::size_t skip_size_ = 0;         // 0 unless it is asked to skip
  std::optional<seconds> skip_time_;  // for each event, at the last size
  std::atomic<std::size_t> dropped_{0};
  answer answer_;
  std::atomic<bool> answered_{false};
  std::jthread thread_;
};

}  // namespace flyball::detail

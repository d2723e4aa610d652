// One event on its way through a run, and the run's list of them.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <exception>
#include <memory>
#include <optional>
#include <utility>

#include <flyball/detail/stream_core.hpp>

#include "scheduler/spin.hpp"

namespace flyball::detail {

enum class attempt_end : std::uint8_t { succeeded, failed, overloaded, bad_item, abandoned };

// Nothing if it was abandoned.
[[nodiscard]] inline std::optional<outcome> outcome_of(attempt_end how) {
  switch (how) {
    case attempt_end::succeeded: return outcome::success;
    case attempt_end::failed: return outcome::failure;
    case attempt_end::overloaded: return outcome::overloaded;
    case attempt_end::bad_item: return outcome::bad_item;
    default: return std::nullopt;
  }
}

struct attempt_span {
  clock::time_point began;
  clock::time_point ended;
};

// What the retry desk remembers of a job.
struct retry_record {
  attempt_span latest;  // written by the worker
  attempt_span first;
  std::uint32_t pardoned_attempt = 0;
  std::uint8_t pardons = 0;  // attempts that do not count
  bool was_victim = false;   // of an outage, before its present attempt
};

// A job is what one task handles: an event, or the first of a batch with the others behind it. From
// being posted until it is taken from the mailbox, a job belongs to a worker, except for the fields
// marked as the coordinator's.
struct event {
  [[nodiscard]] box& value() { return boxes[side]; }
  [[nodiscard]] box& result() { return boxes[side ^ 1U]; }
  // Makes the job ready for another attempt.
  void forget_attempt() {
    error = nullptr;
    for (event* one = this; one != nullptr; one = one->next_in_job) one->result().reset();
  }

  event* next = nullptr;  // in a queue, the mailbox or the free list
  event* next_in_job = nullptr;
  std::exception_ptr error;
  std::uint32_t attempts = 0;  // in its present stage
  attempt_end ended = attempt_end::succeeded;
  std::uint8_t side = 0;
  std::uint8_t restarts = 0;  // in the last attempt
  std::array<box, 2> boxes;

  // The coordinator's.
  std::uint32_t stage = 0;  // the one it has reached; past the last, it waits for the sink
  std::uint32_t failed_in = 0;
  std::size_t key = 0;
  std::uint64_t position = 0;
  event* older = nullptr;
  event* newer = nullptr;
  std::unique_ptr<retry_record> retry;  // in a stage with retries
  std::unique_ptr<destination>
      where;  // in one with destinations; a job's has the weight of all of it
};

class event_queue {
 public:
  [[nodiscard]] bool empty() const { return first_ == nullptr; }
  void push(event& one) {
    one.next = nullptr;
    (empty() ? first_ : last_->next) = &one;
    last_ = &one;
  }
  [[nodiscard]] event* pop() { return empty() ? nullptr : std::exchange(first_, first_->next); }

 private:
  event* first_ = nullptr;
  event* last_ = nullptr;
};

// The events between the source and the sink, in the source's order. Their memory is reused.
class event_list {
 public:
  [[nodiscard]] std::size_t size() const { return size_; }
  [[nodiscard]] event* oldest() const { return oldest_; }

  event& add(std::uint64_t position) {
    event& one = spare_.empty() ? storage_.emplace_back() : *spare_.pop();
    one.position = position;
    one.stage = 0;
    one.older = newest_;
    one.newer = nullptr;
    (newest_ == nullptr ? oldest_ : newest_->newer) = &one;
    newest_ = &one;
    ++size_;
    return one;
  }

  void remove(event& one) {
    (one.older == nullptr ? oldest_ : one.older->newer) = one.newer;
    (one.newer == nullptr ? newest_ : one.newer->older) = one.older;
    --size_;
    for (box& held : one.boxes) held.reset();
    if (one.error) one.error = nullptr;
    spare_.push(one);
  }

 private:
  std::deque<event> storage_;
  event_queue spare_;
  event* oldest_ = nullptr;
  event* newest_ = nullptr;
  std::size_t size_ = 0;
};

}  // namespace flyball::detail

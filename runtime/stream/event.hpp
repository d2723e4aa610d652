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
#include "stream/leases.hpp"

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

[[nodiscard]] inline attempt_end end_of(outcome result) {
  switch (result) {
    case outcome::success: return attempt_end::succeeded;
    case outcome::overloaded: return attempt_end::overloaded;
    case outcome::bad_item: return attempt_end::bad_item;
    default: return attempt_end::failed;
  }
}

struct attempt_span {
  clock::time_point began;
  clock::time_point ended;
};

// What the retry scheduler remembers of a job.
struct retry_record {
  attempt_span latest;  // written by the worker
  attempt_span first;
  std::uint32_t pardoned_attempt = 0;
  std::uint8_t pardons = 0;  // attempts that do not count
  bool was_victim = false;   // of an outage, before its present attempt
};

// How an event has ended. Of those that flat_map() has made of one, the last in this order counts.
enum class event_end : std::uint8_t { filtered, delivered, dead_letter, returned, withdrawn };

// The events that flat_map() has made of one of the source's. They share its position.
struct event_family {
  std::size_t open = 1;
  event_end end = event_end::filtered;
  std::exception_ptr error{};
};

// A job is what one task handles: an event, or the first of a batch with the others behind it. From
// being posted until it is taken from the mailbox, a job belongs to a worker, except for the fields
// marked as the coordinator's.
struct event {
  [[nodiscard]] box& value() { return boxes[side]; }
  [[nodiscard]] box& result() { return boxes[side ^ 1U]; }
  // Makes the job ready for another attempt.
  void forget_attempt() {
    errors_are_own = false;
    for (event* one = this; one != nullptr; one = one->next_in_job) {
      one->error = nullptr;
      one->result().reset();
    }
  }
  [[nodiscard]] bool is_withdrawn() const { return lease != nullptr && lease->is_ending(); }
  [[nodiscard]] bool has_any_withdrawn() const {
    for (const event* one = this; one != nullptr && lease != nullptr; one = one->next_in_job) {
      if (one->is_withdrawn()) return true;
    }
    return false;
  }

  event* next = nullptr;  // in a queue, the mailbox or the free list
  event* next_in_job = nullptr;
  std::exception_ptr error;
  std::uint32_t attempts = 0;  // in its present stage
  attempt_end ended = attempt_end::succeeded;
  std::uint8_t side = 0;
  std::uint8_t restarts = 0;    // in the last attempt
  bool errors_are_own = false;  // each event of the job has its own, or has succeeded
  std::array<box, 2> boxes;
  lease_link* lease = nullptr;
  // With a lease: for its present attempt, and all that that cancels.
  const std::stop_token* stop = nullptr;
  scope_id scope = scope_id::none;

  // The coordinator's.
  std::uint32_t stage = 0;  // the one it has reached; past the last, it waits for the sink
  std::uint32_t failed_in = 0;
  std::optional<event_end> ends_early;  // it goes through no more stages
  bool barred = false;                  // by an earlier event's failure, which will end the run
  bool is_half = false;                 // of a batch that has been split
  bool has_key = false;                 // in its present stage
  std::size_t key = 0;
  std::optional<std::size_t> source_key;
  std::uint64_t position = 0;
  std::size_t bytes = 0;
  event* older = nullptr;
  event* newer = nullptr;
  std::shared_ptr<event_family> family;
  std::unique_ptr<retry_record> retry;  // in a stage with retries
  // In one with destinations. The first of a job has the weight of all of it there.
  std::unique_ptr<destination> where;
  double own_weight = 1;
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

  event& add(std::uint64_t position) { return add_after(newest_, position); }

  event& add_after(event* older, std::uint64_t position) {
    event& one = spare_.empty() ? storage_.emplace_back() : *spare_.pop();
    one.position = position;
    one.stage = 0;
    one.ends_early.reset();
    one.older = older;
    one.newer = std::exchange(older == nullptr ? oldest_ : older->newer, &one);
    (one.newer == nullptr ? newest_ : one.newer->older) = &one;
    ++size_;
    return one;
  }

  void remove(event& one) {
    (one.older == nullptr ? oldest_ : one.older->newer) = one.newer;
    (one.newer == nullptr ? newest_ : one.newer->older) = one.older;
    --size_;
    for (box& held : one.boxes) held.reset();
    if (one.error) one.error = nullptr;
    one.family.reset();
    one.bytes = 0;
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

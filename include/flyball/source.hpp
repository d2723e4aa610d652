// Where a stream's events come from. Derive from source<T> to read a queue, a cursor or a log.
//
//   class tickets : public flyball::source<ticket> {
//     bool fetch(std::vector<ticket>& into, std::size_t most, std::stop_token stop) override;
//     void acknowledge(std::span<const flyball::receipt> ended) override;
//   };
//
// A run calls fetch() from a thread of its own. It makes the other calls from the thread that
// called run(), also while a fetch() is under way. If any of them throws, the run ends and
// rethrows.
#pragma once

#include <cstddef>
#include <cstdint>
#include <exception>
#include <span>
#include <stop_token>
#include <vector>

namespace flyball {

namespace detail {
struct event_guide;
}

enum class event_fate : std::uint8_t {
  done,        // a sink or a dead-letter sink has taken it, or it was filtered out or skipped
  failed,      // its last attempt failed and it is the source's to keep
  unfinished,  // the run ended first
};

struct receipt {
  std::uint64_t position = 0;  // how many events the run had fetched before this one
  event_fate fate = event_fate::done;
  std::exception_ptr error{};  // of a failed one
};

// The part of a source that does not depend on the type of its events.
class source_base {
 public:
  source_base(const source_base&) = delete;
  source_base& operator=(const source_base&) = delete;
  virtual ~source_base() = default;

  // Each fetched event gets exactly one receipt, in any order. Be brief: the run waits.
  virtual void acknowledge(std::span<const receipt> /*ended*/) {}
  // Whether the source redelivers or stores events that fail in a stage with no dead-letter sink.
  // If not, such an event ends the run.
  [[nodiscard]] virtual bool keeps_failures() const { return false; }
  // After a run's last fetch and last receipt.
  virtual void finish() {}
  // Whether each run gets the same events from the beginning, as from a file. If not, as with a
  // queue, a checkpoint would skip new events, and a run refuses one.
  [[nodiscard]] virtual bool starts_over() const { return true; }
  // Only for flyball's own sources.
  [[nodiscard]] virtual const detail::event_guide* guide_to_events() const { return nullptr; }

 protected:
  source_base() = default;
  source_base(source_base&&) = default;
  source_base& operator=(source_base&&) = default;
};

template <class T>
class source : public source_base {
 public:
  using event_type = T;

  // Appends up to `most` events to `into`, which is empty. Waits for the first, until `stop` is
  // requested, but not for more. Returns false once no more will follow those appended.
  virtual bool fetch(std::vector<T>& into, std::size_t most, std::stop_token stop) = 0;
};

}  // namespace flyball

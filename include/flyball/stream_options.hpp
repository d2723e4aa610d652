// What can be set about a stream's stages and its run, and what a run returns. Nothing has to be
// set. Later releases add fields at the end only.
//
// The callbacks here are called one at a time, on the thread that called run().
#pragma once

#include <chrono>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <exception>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <type_traits>
#include <utility>

#include <flyball/destination.hpp>
#include <flyball/retry_budget.hpp>
#include <flyball/time.hpp>

namespace flyball {

class restart_learner;

// An attempt fails if the handler throws, or calls this_task::fail(), bad_item() or overloaded().
struct retry_options {
  // Including the first. Above 1, the handler must be safe to repeat, and an attempt that fails
  // because the pool has overshot a service's cap does not count, so there may be a few more.
  std::size_t max_attempts = 1;
  // The first wait, which doubles each time. Each is shortened at random by up to half.
  seconds backoff = std::chrono::milliseconds(100);
  seconds max_backoff = std::chrono::seconds(30);
  // An event that the budget refuses has failed for good, unless there is an outage: then it waits.
  // By default the stage has its own: 10 % of first attempts, ten a second, and a reserve of 100.
  std::shared_ptr<retry_budget> budget{};
  // Whether an error is worth another attempt. By default all are.
  std::function<bool(const std::exception_ptr&)> only_if{};
};

struct batch_options {
  // A batch starts when it is this full, or its first event has waited this long.
  std::size_t max_size = 100;
  seconds max_wait = std::chrono::milliseconds(10);
  // A batch that has failed for good as a whole is halved, and so are the halves that fail, until
  // the bad events are alone. The handler must be safe to repeat.
  bool split_on_failure = false;
};

// Made from any callable, or pointer to member, that gives an event's key as something that
// std::hash takes.
template <class T>
class event_key {
 public:
  event_key() = default;
  template <std::invocable<const T&> F>
  event_key(F key_of)  // NOLINT(google-explicit-constructor): it stands for the callable
      : hash_([key_of = std::move(key_of)](const T& event) mutable {
          using key = std::remove_cvref_t<std::invoke_result_t<F&, const T&>>;
          return std::hash<key>()(std::invoke(key_of, event));
        }) {}

  explicit operator bool() const { return static_cast<bool>(hash_); }
  [[nodiscard]] std::size_t operator()(const T& event) const { return hash_(event); }

 private:
  std::function<std::size_t(const T&)> hash_;
};

// Made from any callable, or pointer to member, that gives an event's destination: as that, or only
// its key, as text or an integer.
template <class T>
class event_destination {
 public:
  event_destination() = default;
  template <std::invocable<const T&> F>
  event_destination(F where)  // NOLINT(google-explicit-constructor): it stands for the callable
      : find_([where = std::move(where)](const T& event) mutable -> destination {
          using given = std::remove_cvref_t<std::invoke_result_t<F&, const T&>>;
          if constexpr (std::integral<given>) {
            return std::to_string(std::invoke(where, event));
          } else {
            return std::invoke(where, event);
          }
        }) {}

  explicit operator bool() const { return static_cast<bool>(find_); }
  [[nodiscard]] destination operator()(const T& event) const { return find_(event); }

 private:
  std::function<destination(const T&)> find_;
};

template <class T>
struct stage_options {
  // Events with one key run one at a time, in the source's order, and wait for each other's
  // retries.
  event_key<T> key{};
  retry_options retry{};
  // Takes each event that has failed for good, in place of the sink, with its last error. Without
  // one, such an event goes back to a source that keeps failures, or else ends the run.
  std::function<void(T&&, std::exception_ptr)> dead_letter{};
  // Restarts attempts that outlast the timeout which this learns (see flyball/restart.hpp), up to
  // three times and out of the retries' budget. A stop is requested, and once the handler has
  // returned, whatever it gave is dropped and it is called again.
  std::shared_ptr<restart_learner> restart{};
  // Each destination gets a limit of its own, and batches of its own. The run then reads as far
  // ahead as its window allows, so that one's backlog does not hide the others' events.
  event_destination<T> destination{};
};

struct run_options {
  // Whether the sink and the dead-letter sinks get events in the source's order.
  bool ordered = false;
  // The most events between the source and the sink, wherever they wait. More lets others overtake
  // a slow event or a hot key for longer. By default 8,192, or 65,536 with destinations or Kafka,
  // or four for each that can run at once; and up to 65,536 more behind keys that are failing.
  std::optional<std::size_t> window{};

  // Graceful: fetch no more, and finish all that was fetched.
  std::stop_token stop{};
  // Start no more attempts either, and request the running ones to stop. Their results are dropped.
  std::stop_token cancel{};

  // Skips this many events: an earlier run's checkpoint, for a source that starts over.
  std::uint64_t start_at = 0;
  // Starts at the checkpoint saved here, if that is further, and saves each new one.
  std::filesystem::path checkpoint_file{};
  // Called before a new checkpoint is saved: the place to flush and sync the sink.
  std::function<void(std::uint64_t)> on_checkpoint{};
  // The least time between checkpoints; the end of the run always makes one.
  seconds checkpoint_interval = std::chrono::seconds(1);

  // A second window, on the bytes of the events and of what the stages have made of them. Strings,
  // vectors, pairs, optionals and plain data are measured; give any other type a `bytes() const`.
  std::optional<std::size_t> window_bytes{};
};

// fetched == succeeded + failed + unfinished. They count the source's events: one that flat_map()
// has made several of has failed if any of those has.
struct run_summary {
  std::uint64_t fetched = 0;     // not counting those skipped at the start
  std::uint64_t succeeded = 0;   // reached the sink, or was filtered out
  std::uint64_t failed = 0;      // went to a dead-letter sink, or back to the source
  std::uint64_t unfinished = 0;  // a cancel, a shutdown, an error or a rebalance came first
  std::uint64_t retries = 0;
  std::uint64_t retries_refused = 0;  // by the budget
  std::uint64_t restarts = 0;
  // All events before this position have succeeded or failed.
  std::uint64_t checkpoint = 0;
  // Whether the source ended, and the run was not cut short.
  bool complete = false;
  std::uint64_t filtered = 0;  // of those that succeeded: nothing of them reached the sink
};

}  // namespace flyball

// Timeouts that learn: an idempotent task is tried again when it has run for so long that a fresh
// start is likely to finish first.
//
//   flyball::restarter restarter(pool);
//   auto page = restarter.submit([url](std::stop_token stop) { return fetch(url, stop); });
//
// Give each kind of work its own restarter or learner. All calls are thread-safe. Both may outlive
// their pool, and the calls that they have begun may outlive them.
#pragma once

#include <chrono>
#include <concepts>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <type_traits>
#include <utility>

#include <flyball/detail/race_future.hpp>
#include <flyball/pool.hpp>
#include <flyball/restart_advice.hpp>
#include <flyball/retry_budget.hpp>
#include <flyball/time.hpp>

namespace flyball {

namespace detail {
class learner_core;
struct restarter_parts;
template <class T>
class striped_owner;

struct begun_attempt {
  std::size_t stripe = 0;
  std::uint64_t number = 0;  // within the stripe
  std::chrono::steady_clock::time_point began{};
};
}  // namespace detail

struct restart_learner_options {
  // By default it aims a little below the share that a default retry_budget earns.
  restart_advice_options advice{.max_extra_attempts = 0.08};
  // The timeout until it knows better.
  std::optional<seconds> initial{};
  // The latest attempts that it remembers, from 100 to 100,000. More finds rarer stalls, and
  // follows a gradual change more slowly.
  std::size_t window = 2048;
  // The share of attempts that get twenty times as long, to show what waiting would bring.
  double long_share = 0.05;
  // Below this, delays are the scheduler's own, and a restart costs more than it saves.
  seconds min_timeout = std::chrono::milliseconds(1);
};

// Learns the timeout, for those who run the attempts themselves.
//
//   auto attempt = learner->begin();
//   if (const auto limit = attempt.timeout()) cancel_after(*limit);
//   ...
//   finished ? attempt.completed(elapsed) : attempt.cut(elapsed);
class restart_learner {
 public:
  // One attempt, from when it starts to run. While it exists it counts as having taken at least so
  // long, so attempts that never end are noticed. Drop it unreported if it fails. One attempt is
  // for one thread at a time.
  class attempt {
   public:
    attempt(attempt&& other) noexcept = default;
    attempt& operator=(attempt&& other) noexcept;
    attempt(const attempt&) = delete;
    attempt& operator=(const attempt&) = delete;
    ~attempt();

    // Counted from its start; empty for "let it run". The answer changes as the learner learns, so
    // ask again now and then while it is empty: that is how the first attempts to hang are freed.
    [[nodiscard]] std::optional<seconds> timeout() const;
    // Only the first report counts. An attempt that overruns but is left to finish has completed.
    void completed(seconds took);
    void cut(seconds ran);

   private:
    friend class restart_learner;
    explicit attempt(std::shared_ptr<detail::learner_core> core);
    void end(std::optional<timed_attempt> seen);

    std::shared_ptr<detail::learner_core> core_;
    detail::begun_attempt begun_;
  };

  // Refits run in the pool's background, and are not its tasks. Throws std::invalid_argument naming
  // a bad option.
  explicit restart_learner(pool& workers, const restart_learner_options& options = {});

  [[nodiscard]] attempt begin();
  // The timeout that most attempts get now.
  [[nodiscard]] std::optional<seconds> timeout() const;

 private:
  std::shared_ptr<const detail::striped_owner<detail::learner_core>> core_;
};

enum class when_slow : std::uint8_t {
  restart,  // ask the attempt to stop, and start another
  hedge,    // start another beside it; the first success wins
};

struct restarter_options {
  when_slow action = when_slow::restart;
  // For each call, the first included. The last is never cut, except by the deadline.
  std::size_t max_attempts = 4;
  // From submit(). Then all attempts are asked to stop, and the future throws deadline_exceeded.
  std::optional<seconds> deadline{};
  // If set, a call whose attempts have failed is tried again after this long, doubling each time.
  // Each wait is shortened at random by up to half, and holds no thread.
  std::optional<seconds> backoff{};
  // Pays for restarts, hedges and retries. While it is empty, slow attempts run on. By default the
  // restarter has a budget and a learner of its own.
  std::shared_ptr<retry_budget> budget{};
  std::shared_ptr<restart_learner> learner{};
  // Where the doubling ends: by default at 30 s, or at `backoff` if that is longer.
  std::optional<seconds> max_backoff{};
};

class restarter {
 public:
  // Throws std::invalid_argument naming a bad option.
  explicit restarter(pool& workers, restarter_options options = {});

  // As pool::submit(), but a full queue blocks it only until the deadline. The future has the first
  // success, or else the last failure, which is task_failed if that threw nothing. Cancelling it
  // stops all attempts. Whatever an attempt returns or throws after it was asked to stop is
  // dropped. Attempts may overlap and may outlast the future, so `body` must own what it uses, or
  // that must live until the pool is idle.
  template <class F>
    requires std::invocable<const std::decay_t<F>&, std::stop_token>
  future<detail::attempt_result<F>> submit(F&& body) {
    using result = detail::attempt_result<F>;
    const auto race = prepare(detail::box_results(
        [kept = std::forward<F>(body)](const std::string&, const std::stop_token& stop) -> result {
          return std::invoke(kept, stop);
        }));
    return future<result>(detail::race_future<result>::start(*scheduler_, race));
  }

  [[nodiscard]] std::optional<seconds> timeout() const { return options_.learner->timeout(); }

 private:
  [[nodiscard]] std::shared_ptr<detail::race_handle> prepare(detail::attempt_body body);

  std::shared_ptr<detail::scheduler> scheduler_;
  restarter_options options_;
  std::shared_ptr<const detail::striped_owner<detail::restarter_parts>> parts_;
};

}  // namespace flyball

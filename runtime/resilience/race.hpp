// The attempts of one call: when each starts, which are stopped, and whose result is delivered.
// The restarter, the replica set and a stream's restarts differ only in the rules that they hand
// it.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>

#include <flyball/detail/pinned.hpp>
#include <flyball/restart.hpp>

#include "resilience/backoff.hpp"
#include "scheduler/spin.hpp"

namespace flyball::detail {

// Called under the race's lock. Attempts are numbered from 0, and each that begins ends once.
class race_rules : pinned {
 public:
  enum class ending : std::uint8_t { completed, failed, bad_item, cut };

  race_rules() = default;
  virtual ~race_rules() = default;

  // Returns the replica that the next attempt goes to, if any. An exception fails the attempt.
  [[nodiscard]] virtual std::string begin() = 0;
  // If there is none, or the attempt may not be followed yet, the race asks again later.
  [[nodiscard]] virtual std::optional<seconds> timeout(std::size_t attempt) = 0;
  virtual void overran(std::size_t /*attempt*/) {}
  virtual void end(std::size_t attempt, ending how, seconds ran) = 0;
  // Pays for another attempt, after this one has failed, or has overrun and is `running` so long.
  [[nodiscard]] virtual bool may_follow(std::size_t attempt, std::optional<seconds> running) = 0;
};

// As in restarter_options.
struct race_terms {
  when_slow action = when_slow::restart;
  std::size_t max_attempts = 1;
  std::optional<seconds> deadline{};
  std::optional<backoff_schedule> backoff{};

  // Throws std::invalid_argument naming a bad one.
  void check() const;
};

[[nodiscard]] std::shared_ptr<race_handle> make_race(std::shared_ptr<scheduler> owner,
                                                     const race_terms& terms,
                                                     std::unique_ptr<race_rules> rules,
                                                     attempt_body body);

struct restarts_made {
  std::size_t begun = 0;
  bool concluded = false;  // the last attempt ran to its end, and has been counted as a task
};

// A race without retries, whose attempts the calling task runs itself, one after the other.
[[nodiscard]] restarts_made restart_in_place(std::size_t max_attempts,
                                             std::unique_ptr<race_rules> rules, attempt_body body,
                                             const std::stop_token& stop);

// Runs the stop callbacks, so no lock may be held.
inline void ask_to_stop(const std::stop_source& source) { std::stop_source(source).request_stop(); }

[[nodiscard]] inline moment steady_moment() { return clock::now().time_since_epoch(); }

}  // namespace flyball::detail

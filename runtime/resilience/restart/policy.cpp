#include "resilience/restart/policy.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "resilience/restart/advice.hpp"
#include "support/require.hpp"

namespace flyball::detail {
namespace {

// Enough to show that a stall lasts many times longer than a fresh start.
constexpr double long_run_factor = 20;

learned_timeout guessed_timeout(seconds usual) {
  return {.usual = usual, .long_run = long_run_factor * usual, .share_cut = 0};
}

}  // namespace

// Multiples of the golden ratio spread evenly, and fall in with no rhythm of the work.
bool runs_long(std::uint64_t attempt, double share) {
  return std::fmod(static_cast<double>(attempt + 1) * (std::numbers::phi - 1), 1) < share;
}

void check_observation(timed_attempt seen) {
  require(std::isfinite(seen.duration.count()) && seen.duration >= seconds(0),
          "a duration must be finite and not negative");
}

void restart_refit::run() {
  const life_table table(attempts);
  if (const restart_advice advice = advise_restart(attempts, table, options);
      advice.restart_after) {
    timeout = {
        .usual = *advice.restart_after,
        .long_run = long_run_factor * std::max(*advice.restart_after, advice.as_advised.mean),
        .share_cut = advice.share_cut};
    return;
  }
  // A timeout hides the stalls that justify it, so want of proof does not end it. That takes
  // attempts that were left to overrun, and did finish, and sooner than a fresh start would have.
  constexpr double witnesses = 8;
  if (!timeout || table.steps().empty()) return;
  const life_step& last = table.steps().back();
  const life_step cut = table.at(timeout->usual.count());
  if (last.completed - cut.completed >= witnesses &&
      mean_with_restart(cut, options.cost) >= last.area) {
    timeout.reset();
  }
}

restart_policy::restart_policy(const restart_learner_options& options) : options_(options) {
  check_advice_options(options.advice);
  require(options.window >= 100 && options.window <= 100'000,
          "a learner's window must be from 100 to 100,000");
  require(options.long_share > 0 && options.long_share < 1,
          "a learner's long_share must be between 0 and 1");
  require(std::isfinite(options.min_timeout.count()) && options.min_timeout >= seconds(0),
          "a learner's min_timeout must be 0 or more");
  if (options.initial) {
    require(std::isfinite(options.initial->count()) && *options.initial > seconds(0),
            "a learner's initial timeout must be above 0");
    timeout_ = guessed_timeout(*options.initial);
  }
}

std::optional<seconds> restart_policy::timeout() const {
  return timeout_ ? std::optional(timeout_->usual) : std::nullopt;
}

std::optional<seconds> restart_policy::timeout_of(std::uint64_t attempt) const {
  if (!timeout_) return std::nullopt;
  return runs_long(attempt, options_.long_share) ? timeout_->long_run : timeout_->usual;
}

// One attempt that hangs proves nothing, and may be all that is left to wait for. Cutting it raises
// the longest duration, so work that really takes long is soon left alone.
std::optional<seconds> restart_policy::last_resort() const {
  constexpr seconds shortest = std::chrono::seconds(1);
  const auto completed = std::ranges::count(window_, false, &timed_attempt::censored);
  if (static_cast<double>(completed) < least_completions) return std::nullopt;
  const seconds longest = std::ranges::max(window_, {}, &timed_attempt::duration).duration;
  return std::max({long_run_factor * longest, shortest, options_.min_timeout});
}

void restart_policy::observe(timed_attempt seen) {
  check_observation(seen);
  if (window_is_full()) window_.pop_front();
  window_.push_back(seen);
  ++unfitted_;
  watch_for_slowdown(seen);
}

// If everything slows down, old and new attempts together look like a service that often stalls,
// and restarts would only add load. So the old ones are forgotten, and the timeout backs off.
void restart_policy::watch_for_slowdown(timed_attempt seen) {
  constexpr double least_expected = 0.05;
  constexpr double convincing = 40;  // about 17 overruns in a row, which a short pause stays below
  constexpr double back_off = 4;
  if (!timeout_) return;
  const bool overran = seen.duration >= timeout_->usual;
  const double expected = std::max(timeout_->share_cut, least_expected);
  const double slowed = (1 + expected) / 2;
  if (overran) surprise_ += std::log(slowed / expected);
  if (!overran && !seen.censored) surprise_ = std::max(0.0, surprise_ - std::numbers::ln2);
  surprising_ = surprise_ > 0 ? surprising_ + 1 : 0;
  if (surprise_ < convincing) return;

  while (window_.size() > surprising_) window_.pop_front();
  timeout_ = guessed_timeout(back_off * timeout_->usual);
  surprise_ = 0;
  surprising_ = 0;
  ++era_;
}

// Each attempt then pays for a bounded share of a fit.
bool restart_policy::refit_due() const {
  return unfitted_ >= std::max<std::size_t>(16, window_.size() / 8);
}

restart_refit restart_policy::begin_refit() {
  unfitted_ = 0;
  return {.attempts = {window_.begin(), window_.end()},
          .options = options_.advice,
          .timeout = timeout_,
          .era = era_};
}

void restart_policy::adopt(const restart_refit& done) {
  if (done.era != era_) return;
  timeout_ = done.timeout;
  if (timeout_ && timeout_->usual < options_.min_timeout) {
    timeout_ = guessed_timeout(options_.min_timeout);
  }
}

}  // namespace flyball::detail

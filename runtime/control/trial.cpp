#include "control/trial.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "control/bounds.hpp"
#include "control/constants.hpp"

namespace flyball::detail {

using namespace constants;

void trial::add(const totals& more) {
  now_.elapsed += more.elapsed;
  now_.busy += more.busy;
  now_.served += more.served;
  now_.ended += more.ended;
  now_.failed += more.failed;
}

void trial::strike(double failures) {
  now_.ended -= failures;
  now_.failed -= failures;
}

void trial::surged(double running) { pending_ = {.at = now_, .running = running}; }

void trial::shut(double run) {
  const bool has_reopened = std::ranges::count(marks_, event::reopening, &mark::what) > 0;
  if (!has_reopened && pending_ && pending_->what == event::surge) {
    marks_.push_back(*pending_);
    marks_.back().what = event::shutting;
  }
  pending_ = {.what = event::reopening, .at = now_};
  longest_run_ = std::max(longest_run_, run);
}

void trial::reopened() {
  if (!pending_) return;
  if (pending_->what == event::reopening) pending_->slack = now_.elapsed - pending_->at.elapsed;
  marks_.push_back(*pending_);
  pending_.reset();
  if (real(marks_.size()) > trial_memory) marks_.pop_front();
}

void trial::forget() {
  marks_.clear();
  longest_run_ = 0;
}

void trial::close() {
  forget();
  acquittals_ = 0;
}

// At a surge, the count may be off by one, and by the tasks that were running.
trial::pace trial::at_least(const mark& from, const mark& to) {
  const double served = to.at.served - from.at.served;
  double sure = served;
  if (from.what == event::shutting) {
    sure = (1 + std::max(0.0, served - from.running)) / late_in_period;
  } else if (from.what == event::surge || to.what == event::surge) {
    sure -= 1 + std::max(0.0, from.running - to.running);
  }
  const seconds time = to.at.elapsed + to.slack - from.at.elapsed;
  if (sure <= 0 || time <= seconds(0)) return {};
  return {.throughput = sure / time.count(),
          .load = served > 0 ? sure / served * ((to.at.busy - from.at.busy) / time)
                             : std::numeric_limits<double>::infinity()};
}

trial::pace trial::at_most_since(const mark& from, double running) const {
  constexpr double any = std::numeric_limits<double>::infinity();
  const double served = now_.served - from.at.served;
  const double possible =
      served + (from.what == event::reopening ? 0 : 2) + std::max(0.0, running - from.running);
  const seconds time = now_.elapsed - from.at.elapsed - from.slack;
  if (time <= seconds(0)) return {.throughput = any, .load = any};
  return {.throughput = possible / time.count(),
          .load = served > 0 ? possible / served * ((now_.busy - from.at.busy) / time) : 0};
}

// The load falls when a queue drains, and throughput when tasks grow, so both must have fallen.
// Where they fell because other instances took more, so has the share of failures.
std::optional<trial::acquittal> trial::judge(double running) {
  const auto share_since = [this](const mark& from) {
    return (now_.failed - from.at.failed) / std::max(1.0, now_.ended - from.at.ended);
  };
  if (marks_.empty()) return std::nullopt;
  const double share = share_since(marks_.front());
  const double failures = std::max(1.0, now_.failed - marks_.front().at.failed);
  const double fall = std::pow(telling_fall, 1 + acquittals_ + refusal_burst / failures);

  pace best;
  for (auto later = marks_.begin(); later != marks_.end(); ++later) {
    for (auto first = marks_.begin(); first != later; ++first) {
      best = std::ranges::max(best, at_least(*first, *later), {}, &pace::throughput);
    }
    if (later->what == event::shutting) continue;
    const pace since = at_most_since(*later, running);
    if (since.throughput < fall * best.throughput && since.load < fall * best.load &&
        2 * share_since(*later) >= share) {
      acquittals_ = std::min(acquittals_ + 1, most_acquittals);
      return acquittal{.share = share * (1 + 2 / std::sqrt(failures)),
                       .longest_run = longest_run_,
                       .failures = failures,
                       .load = best.load};
    }
  }
  return std::nullopt;
}

}  // namespace flyball::detail

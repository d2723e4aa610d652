#include "stream/outage_watch.hpp"

#include <algorithm>
#include <chrono>

#include "control/constants.hpp"

namespace flyball::detail {

void outage_watch::failed(attempt_span attempt, bool first) {
  open_.push_back({.attempt = attempt, .first = first});
  open_firsts_ += first ? 1 : 0;
}

bool outage_watch::succeeded(attempt_span attempt) {
  // With little traffic, an outage is long rather than many failures.
  constexpr std::chrono::milliseconds long_silence{250};
  constexpr double memory = 64;
  const double took = seconds(attempt.ended - attempt.began).count();
  success_time_.add(took, 1, 4 * memory);
  if (took < constants::negligible_time * success_time_.mean) return false;

  const bool judges = !open_.empty() && open_.front().attempt.ended <= attempt.began;
  const bool lasted = judges && attempt.began - open_.front().attempt.ended >= long_silence;
  double length = 0;
  double in_a_row = 0;  // slow failures may end together, though others succeeded among them
  for (; !open_.empty() && open_.front().attempt.ended <= attempt.began; open_.pop_front()) {
    length += open_.front().first ? 1 : 0;
    in_a_row += is_since_last_success(open_.front()) ? 1 : 0;
  }
  open_firsts_ -= length;
  judged_until_ = std::max(judged_until_, attempt.began);
  if (lasted || in_a_row >= improbable_length()) {
    outage_ended_ = attempt.began;
    longest_outage_ = std::max(longest_outage_, length);
  } else if (length > 0 || open_.empty()) {  // and so it is no straggler from before an outage
    usually_open_ += (std::min(open_firsts_, 2 * usually_open_ + 16) - usually_open_) / memory;
  }
  // Capped, so that one outage does not pass for the usual.
  usual_length_.add(std::min(length, improbable_length()), 1, memory);
  // Tiny numbers are slow to compute with.
  if (usual_length_.mean + usually_open_ < 1e-6) usual_length_.mean = usually_open_ = 0;
  return judges;
}

outage_watch::verdict outage_watch::judge(attempt_span attempt) const {
  if (attempt.began <= outage_ended_) return verdict::outage;
  return attempt.ended <= judged_until_ ? verdict::own_fault : verdict::open;
}

bool outage_watch::certain() const {
  return open_firsts_ >= improbable_length() + 3 * usually_open_;
}

bool outage_watch::as_usual() const {
  const auto in_a_row =
      std::ranges::count_if(open_, [this](failure one) { return is_since_last_success(one); });
  return static_cast<double>(in_a_row) < 10 * usual_length_.mean;
}

bool outage_watch::is_since_last_success(failure one) const {
  return one.first && one.attempt.began > judged_until_;
}

// Chance makes a streak ten times the usual length once in some 20,000.
double outage_watch::improbable_length() const {
  return 8 + std::max(10 * usual_length_.mean, 2 * longest_run_);
}

}  // namespace flyball::detail

#include "control/calendar.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <utility>

#include "control/constants.hpp"

namespace flyball::detail {
namespace {

using namespace constants;

// Under `tuning::epoch`; as many as the default budget gives.
constexpr std::int64_t slots_per_epoch = 64;

// The shortest power of two times the shortest slot that covers `time`, up to about a year.
moment covering(seconds time) {
  constexpr double most_doublings = 26;
  const double doublings = std::ceil(std::log2(std::max(time / shortest_slot, 1.0)));
  return std::chrono::round<moment>(shortest_slot) *
         (std::int64_t{1} << static_cast<unsigned>(std::min(doublings, most_doublings)));
}

moment last_multiple(moment time, moment every) { return time - (time % every + every) % every; }

}  // namespace

void calendar::advance(moment now, seconds elapsed, seconds round) {
  // A slot must also hold a few observations, however rarely the caller makes them.
  round =
      std::max(round, std::min(elapsed, std::exchange(last_elapsed_, elapsed)) - longest_interval);
  const bool far_off = round > 2 * round_ || 2 * round < round_;
  round_ =
      far_off ? round : round_ + (round - round_) * -std::expm1(-elapsed / (2 * seconds(length_)));
  before_ = std::exchange(now_, now);
  length_ =
      tuning_.epoch > seconds(0) ? period() / slots_per_epoch : covering(slot_rounds * round_);
}

// The cut loses its share of one slot's work.
moment calendar::period() const {
  if (tuning_.epoch > seconds(0))
    return std::chrono::round<moment>(tuning_.epoch / slots_per_epoch) * slots_per_epoch;
  const moment affordable = covering(tuning_.base_cut / tuning_.exploration_budget * length_);
  const moment longest = covering(tuning_.max_steady + shortest_slot / 2) / 2;
  return std::max(std::min(affordable, longest), 2 * cycle_slots * length_);
}

slot calendar::present() const {
  return {.start = last_multiple(now_, length_), .length = length_};
}

std::optional<slot> calendar::opening() const {
  if (before_ >= present().start + length_ / 4) return std::nullopt;
  return present();
}

bool calendar::allows_cut(const slot& one) {
  return one.start % (cycle_slots * one.length) == moment(0);
}

// In the slot where a cycle has its step up.
bool calendar::has_peek(const slot& one) {
  const moment every = static_cast<std::int64_t>(peek_slots) * one.length;
  return (one.start - 2 * one.length) % every == moment(0);
}

}  // namespace flyball::detail

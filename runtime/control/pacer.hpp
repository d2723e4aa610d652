// Turns a load, which is a real number, into a limit and a hold. It keeps count of the slot time
// used beyond the load, and closes slots until that is repaid. So 2.5 is three slots half of the
// time, 0.1 is a pace, and a refusal can be made to hold its slot as long as a success would.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>

#include <flyball/time.hpp>

#include "control/bounds.hpp"

namespace flyball::detail {

class pacer {
 public:
  // In `elapsed` at `load`, tasks were charged `used`. A closed slot repays `unit` in one turn.
  void charge(seconds used, seconds elapsed, double load, seconds unit) {
    unit_ = unit;
    // A late wake-up may be made up for, but idle time is not saved up.
    owed_ = std::max(owed_ + used - load * elapsed, -std::min(load * elapsed, unit));
  }
  // Forgives what would hold starts back for more than `longest`.
  void cap(seconds longest, double load) {
    owed_ = std::min(owed_, (std::ceil(load) - 1) * unit_ + load * longest);
  }
  void forgive() { owed_ = seconds(0); }

  [[nodiscard]] std::size_t limit(double load, const bounds& room) const {
    const double closed = owed_ > seconds(0) ? std::ceil(owed_ / unit_) : 0;
    return room.fit(std::ceil(load) - closed);
  }

  // For what closing slots down to the lower bound cannot repay.
  [[nodiscard]] seconds hold(double load, const bounds& room) const {
    const double spare = std::max(0.0, std::ceil(load) - real(room.least));
    return std::max(seconds(0), (owed_ - spare * unit_) / load);
  }

 private:
  seconds owed_{0};
  seconds unit_{1};
};

}  // namespace flyball::detail

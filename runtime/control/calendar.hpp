// When to probe. One of many instances that probes alone always gains, at the others' expense, so
// all probe in the same slots of the wall clock and each sees what the whole group gains.
//
// Slots and periods are powers of two, so those of quick and slow tasks begin together.
#pragma once

#include <cstdint>
#include <optional>

#include <flyball/tuning.hpp>

namespace flyball::detail {

// A cycle fills this many slots: the cut, the old load, the step up, the old load.
inline constexpr std::int64_t cycle_slots = 4;

struct slot {
  moment start{0};
  moment length{0};

  [[nodiscard]] moment end() const { return start + length; }
};

class calendar {
 public:
  explicit calendar(const tuning& parameters) : tuning_(parameters) {}

  void advance(moment now, seconds elapsed, seconds round);

  [[nodiscard]] moment slot_length() const { return length_; }
  [[nodiscard]] slot present() const;
  // The same, while it has only just begun.
  [[nodiscard]] std::optional<slot> opening() const;

  [[nodiscard]] bool has_cycle(const slot& one) const { return one.start % period() == moment(0); }
  // Cuts and steps up never share a slot.
  [[nodiscard]] static bool allows_cut(const slot& one);
  [[nodiscard]] static bool has_peek(const slot& one);

 private:
  [[nodiscard]] moment period() const;

  tuning tuning_;
  moment before_{0};
  moment now_{0};
  moment length_{1};
  seconds last_elapsed_{0};
  seconds round_{0};  // averaged over a few slots, so that instances agree on it
};

}  // namespace flyball::detail

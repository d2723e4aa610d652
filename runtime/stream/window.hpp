// How many more events a run may take in, by their number and by their bytes. Pure.
#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include <flyball/stream_options.hpp>

namespace flyball::detail {

class window {
 public:
  struct event_counts {
    std::size_t events = 0;   // in the run
    std::size_t stuck = 0;    // of those, behind failing keys
    std::size_t at_once = 0;  // that can run together
  };

  // An event has a size at each of `places`: before every stage, and before the sink. A `wide`
  // window is for events that queue apart, by destination or partition.
  window(const run_options& options, std::size_t places, bool wide);

  [[nodiscard]] bool counts_bytes() const { return most_bytes_.has_value(); }
  // An event that held `before` bytes has reached a place, and now holds `bytes`.
  void weigh(std::size_t place, std::size_t before, std::size_t bytes);
  // An event has ended before it reached that place.
  void skip_from(std::size_t place);
  void release(std::size_t bytes) { held_bytes_ -= bytes; }

  // The most to fetch now.
  [[nodiscard]] std::size_t room(const event_counts& now) const;
  // The most to skip at a time. Skipped events are not kept, but their receipts are.
  [[nodiscard]] std::size_t room_for_receipts() const;
  // How many events may wait behind failing keys before they are in the others' way.
  [[nodiscard]] std::size_t room_for_stuck() const;

 private:
  [[nodiscard]] double largest_size() const;
  [[nodiscard]] std::size_t events_in(std::size_t bytes) const;

  std::optional<std::size_t> most_events_;
  std::optional<std::size_t> most_bytes_;
  bool wide_;
  std::size_t held_bytes_ = 0;
  std::vector<double> usual_sizes_;  // at each place; 0 until an event has been there
};

}  // namespace flyball::detail

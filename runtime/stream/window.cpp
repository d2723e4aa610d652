#include "stream/window.hpp"

#include <algorithm>

#include "support/require.hpp"

namespace flyball::detail {
namespace {

constexpr std::size_t usual_window = 8192;
constexpr std::size_t wide_window = 65'536;
// On top of a window that the user has not set.
constexpr std::size_t most_set_aside = 65'536;
// The usual size at a place is about the mean of so many events.
constexpr double size_memory = 16;

std::size_t left_of(std::size_t whole, std::size_t used) { return whole - std::min(whole, used); }

}  // namespace

window::window(const run_options& options, std::size_t places, bool wide)
    : most_events_(options.window),
      most_bytes_(options.window_bytes),
      wide_(wide),
      usual_sizes_(places) {
  require(most_events_.value_or(1) >= 1, "a stream's window must be at least 1");
  require(most_bytes_.value_or(1) >= 1, "a stream's window_bytes must be at least 1");
}

void window::weigh(std::size_t place, std::size_t before, std::size_t bytes) {
  held_bytes_ = held_bytes_ - before + bytes;
  double& usual = usual_sizes_[place];
  const double size = std::max(static_cast<double>(bytes), 1.0);
  usual = usual > 0 ? usual + (size - usual) / size_memory : size;
}

void window::skip_from(std::size_t place) {
  for (; place < usual_sizes_.size(); ++place) usual_sizes_[place] *= 1 - 1 / size_memory;
}

double window::largest_size() const { return std::ranges::max(usual_sizes_); }

std::size_t window::events_in(std::size_t bytes) const {
  constexpr double countless = 1e15;
  return static_cast<std::size_t>(
      std::min(static_cast<double>(bytes) / std::max(largest_size(), 1.0), countless));
}

std::size_t window::room(const event_counts& now) const {
  const std::size_t by_default = std::max(wide_ ? wide_window : usual_window, 4 * now.at_once) +
                                 std::min(now.stuck, most_set_aside);
  const std::size_t by_number = left_of(most_events_.value_or(by_default), now.events);
  if (!most_bytes_) return by_number;
  if (largest_size() == 0) return now.events == 0 ? 1 : 0;
  // Sizes are known only afterwards, and may jump.
  constexpr std::size_t longest_fetch = 64;
  // The events that are here have yet to grow to what a later stage makes of them.
  const std::size_t fit =
      std::min({by_number, longest_fetch, events_in(left_of(*most_bytes_, held_bytes_)),
                left_of(events_in(*most_bytes_), now.events)});
  return now.events == 0 ? std::max<std::size_t>(fit, 1) : fit;
}

std::size_t window::room_for_receipts() const { return most_events_.value_or(usual_window); }

std::size_t window::room_for_stuck() const {
  const std::size_t by_number = most_events_ ? *most_events_ / 2 : most_set_aside;
  return most_bytes_ ? std::min(by_number, events_in(*most_bytes_) / 2) : by_number;
}

}  // namespace flyball::detail

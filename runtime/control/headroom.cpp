#include "control/headroom.hpp"

#include <chrono>
#include <cmath>
#include <stdexcept>
#include <string>

namespace flyball::detail {
namespace {

double cores_used(const measurement& there) {
  return there.batches() > 0 ? there.seen().cpu / there.seen().elapsed : 0;
}

// Too short to have waited for anything, though the workers may often wait for the producer.
bool tiny(const measurement& there) {
  constexpr seconds a_context_switch = std::chrono::microseconds(2);
  const seconds total = there.seen().success_time;
  return total > seconds(0) && total < there.samples() * a_context_switch;
}

}  // namespace

void headroom::set_bounds(std::size_t least, std::size_t most) {
  if (least < 1 || least > most) {
    throw std::invalid_argument("flyball: the bounds on the limit are " + std::to_string(least) +
                                " and " + std::to_string(most) +
                                " but must satisfy 1 <= minimum <= maximum");
  }
  least_ = least;
  most_ = most;
}

std::size_t headroom::fit(double size) const {
  if (size >= static_cast<double>(most_)) return most_;
  return std::max(least_, static_cast<std::size_t>(std::lround(std::max(size, 0.0))));
}

bool headroom::computes(std::size_t size, const measurement& there) const {
  constexpr double mostly = 0.8;
  return size <= cores_ && (tiny(there) || cores_used(there) >= mostly * static_cast<double>(size));
}

std::size_t headroom::step_up(std::size_t size, const measurement& there, double step) const {
  constexpr double all_cores = 0.93;
  // Nearer to a wall than this, another step costs more than it can gain.
  constexpr double wall_margin = 0.04;
  // A wall that was hit only once is tried again from this near.
  constexpr double retry_margin = 0.2;

  const auto threads = static_cast<double>(size);
  std::size_t next = fit(std::max(threads * (1 + step), threads + 1));
  if (size < cores_ && computes(size, there)) next = std::min(next, cores_);
  if (cores_ > 0 && size >= cores_ &&
      (tiny(there) || cores_used(there) >= all_cores * static_cast<double>(cores_))) {
    return size;
  }
  if (stride_ != 0) next = std::min(next, size + stride_);
  if (wall_ > size) {
    const std::size_t gap = wall_ - size;
    const bool near = gap == 1 || static_cast<double>(gap) <=
                                      (wall_confirmed_ ? wall_margin : retry_margin) * threads;
    if (near && wall_confirmed_) return size;
    next = std::min(next, near ? wall_ : size + gap / 2);
  }
  return std::max(next, size);
}

void headroom::hit_wall(std::size_t size) {
  wall_confirmed_ = wall_ != 0 || stride_ != 0;
  stride_ = 0;
  wall_ = size;
}

// A wall that gives way may only have moved a little, so strides start small and double.
void headroom::note_paid(std::size_t from, std::size_t to) {
  const bool gave_way = wall_ != 0 && to >= wall_;
  if (gave_way) wall_ = 0;
  if (gave_way || stride_ != 0) stride_ = 2 * (to - from) < to / 2 ? 2 * (to - from) : 0;
}

void headroom::recall_wall(std::size_t size) {
  wall_ = size;
  wall_confirmed_ = false;
  stride_ = 0;
}

}  // namespace flyball::detail

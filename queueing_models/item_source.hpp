// Makes a job's items, in order. They have their own random numbers, so that every policy is given
// the same list.
#pragma once

#include <chrono>
#include <cmath>
#include <cstddef>
#include <cstdint>

#include <flyball/models/simulator.hpp>

#include "random_times.hpp"

namespace flyball::models::detail {

struct item {
  enum class kind : std::uint8_t { served, fails_when_served, fails_alone, hit, computes };

  kind what = kind::served;
  seconds time{0};  // of the kinds that visit no station
  double size = 1;
  double first_draw = 0;  // for the first visit to the first station; 0 if not drawn yet
};

class item_source {
 public:
  item_source(const job& plan, std::uint64_t seed) : plan_(plan), random_(~seed) {}

  [[nodiscard]] bool exhausted() const { return plan_.items > 0 && taken_ == plan_.items; }

  // Whether the next may start beside `running` others.
  [[nodiscard]] bool ready(std::size_t running) const {
    if (computed_ < plan_.computing_tasks) return true;
    const bool opens_batch = plan_.batch > 0 ? taken_ % plan_.batch == 0 : taken_ == 0;
    return !exhausted() && (running == 0 || !opens_batch);
  }

  [[nodiscard]] item next(const distribution& times) {
    constexpr seconds lookup = std::chrono::microseconds(1);

    if (computed_ < plan_.computing_tasks) {
      ++computed_;
      return {.what = item::kind::computes, .time = plan_.computing_time};
    }
    if (taken_ % plan_.clump == 0) open_clump();
    item made{.size = plan_.size * clump_size_};
    if (plan_.items > 0) {
      const double place = static_cast<double>(taken_) / static_cast<double>(plan_.items);
      made.size *= std::pow(plan_.trend, place - 0.5);
      made.first_draw = random_.draw(times);
    }
    ++taken_;
    if (plan_.hit_share > 0 && random_.uniform() < plan_.hit_share) {
      return {.what = item::kind::hit, .time = lookup};
    }
    if (clump_is_bad_ && plan_.bad_time > seconds(0)) {
      return {.what = item::kind::fails_alone, .time = plan_.bad_time};
    }
    if (clump_is_bad_) made.what = item::kind::fails_when_served;
    return made;
  }

 private:
  void open_clump() {
    if (plan_.clump_ratio != 1) clump_size_ = std::pow(plan_.clump_ratio, random_.uniform() - 0.5);
    clump_is_bad_ = plan_.bad_share > 0 && random_.uniform() < plan_.bad_share;
  }

  job plan_;
  random_times random_;
  std::size_t computed_ = 0;
  std::size_t taken_ = 0;
  double clump_size_ = 1;
  bool clump_is_bad_ = false;
};

}  // namespace flyball::models::detail

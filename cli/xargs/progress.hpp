// The text of the progress line.
#pragma once

#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <optional>
#include <string>
#include <utility>

#include <fmt/core.h>

#include <flyball/time.hpp>

namespace flyball::xargs {

// It counts items, not jobs.
class progress {
 public:
  // From any thread.
  void count(std::uint64_t items, bool succeeded) { (succeeded ? done_ : failed_) += items; }

  // From one thread. `total` leaves out those that need not run.
  [[nodiscard]] std::string line(std::size_t limit, std::optional<std::uint64_t> total) {
    const std::uint64_t ended = done_ + failed_;
    const auto now = std::chrono::steady_clock::now();
    const seconds step = now - std::exchange(looked_at_, now);
    // The longer it has run, the steadier the rate.
    const double kept =
        std::exp(-step / std::max<seconds>((now - began_) / 4, std::chrono::seconds(2)));
    recent_items_ = kept * recent_items_ + static_cast<double>(ended - std::exchange(seen_, ended));
    recent_time_ = kept * recent_time_ + step;
    const double rate = recent_items_ / recent_time_.count();

    std::string text =
        fmt::format("{}{} done, {} failed, {:.1f}/s, {} at a time", done_.load(),
                    total ? fmt::format(" of {}", *total) : "", failed_.load(), rate, limit);
    if (total && *total >= ended && rate > 0) {
      const double left = std::ceil(static_cast<double>(*total - ended) / rate);
      text += fmt::format(", {:.0f}:{:02.0f}:{:02.0f} left", std::floor(left / 3600),
                          std::floor(std::fmod(left, 3600) / 60), std::fmod(left, 60));
    }
    return text;
  }

 private:
  std::atomic<std::uint64_t> done_{0};
  std::atomic<std::uint64_t> failed_{0};
  std::chrono::steady_clock::time_point began_ = std::chrono::steady_clock::now();
  std::chrono::steady_clock::time_point looked_at_ = began_;
  std::uint64_t seen_ = 0;
  double recent_items_ = 0;
  seconds recent_time_{0};
};

}  // namespace flyball::xargs

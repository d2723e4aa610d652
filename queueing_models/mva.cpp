#include <flyball/models/mva.hpp>

#include <algorithm>
#include <cmath>
#include <limits>
#include <span>
#include <stdexcept>
#include <string>
#include <utility>

#include "station_speed.hpp"

namespace flyball::models {
namespace {

// Element n is the log of a normalising constant, or of one station's factor, with n tasks.
using log_series = std::vector<double>;

constexpr double log_zero = -std::numeric_limits<double>::infinity();

// Sums exponentials without leaving the range of a double.
class log_sum {
 public:
  void add(double term) {
    constexpr double negligible = -45;
    if (term > largest_) {
      scaled_ = scaled_ * std::exp(largest_ - term) + 1;
      largest_ = term;
    } else if (term - largest_ > negligible) {
      scaled_ += std::exp(term - largest_);
    }
  }
  [[nodiscard]] double value() const { return largest_ + std::log(scaled_); }

 private:
  double largest_ = log_zero;
  double scaled_ = 0;
};

// Works in a unit of time near the gap between completions, which keeps the logs small and so
// precise.
class convolution {
 public:
  convolution(const network& stations, std::size_t threads) : threads_(threads) {
    validate(stations);
    std::size_t servers = 0;
    seconds delays{0};
    for (const station& place : stations) {
      if (detail::is_delay(place)) {
        delays += detail::demand(place);
      } else if (detail::demand(place) > seconds(0)) {
        queues_.push_back(&place);
        servers += std::min(detail::full_load(place), threads);
      }
    }
    if (threads < 1 || threads > max_threads || threads * servers > max_threads_times_servers) {
      throw std::invalid_argument("flyball: cannot solve for " + std::to_string(threads) +
                                  " threads: the range is 1 to " + std::to_string(max_threads) +
                                  ", and threads times servers at most " +
                                  std::to_string(max_threads_times_servers));
    }
    unit_ = std::max(seconds(1 / capacity(stations)),
                     unloaded_duration(stations) / static_cast<double>(threads));
    delays_ = factors(delay(delays));
  }

  [[nodiscard]] std::vector<double> throughputs() const {
    const log_series all = with(delays_, queues_);
    std::vector<double> curve(threads_ + 1);
    for (std::size_t n = 1; n <= threads_; ++n) {
      curve[n] = std::exp(all[n - 1] - all[n]) / unit_.count();
    }
    return curve;
  }

  // The mean number of tasks at each station with a queue.
  [[nodiscard]] std::vector<std::pair<const station*, double>> queue_lengths() const {
    std::vector<std::pair<const station*, double>> lengths;
    // Each station needs the constants of all the others. Halving shares most of that work.
    std::vector<std::pair<log_series, queue_span>> open;
    if (!queues_.empty()) open.emplace_back(delays_, queues_);
    while (!open.empty()) {
      const auto [others, part] = std::move(open.back());
      open.pop_back();
      if (part.size() == 1) {
        lengths.emplace_back(part.front(), mean_present(*part.front(), others));
        continue;
      }
      const queue_span left = part.first(part.size() / 2);
      const queue_span right = part.subspan(left.size());
      open.emplace_back(with(others, right), left);
      open.emplace_back(with(others, left), right);
    }
    return lengths;
  }

 private:
  using queue_span = std::span<const station* const>;

  [[nodiscard]] double log_ratio(const station& place, std::size_t present) const {
    return std::log(detail::demand(place) / unit_ / detail::speed(place, present));
  }

  [[nodiscard]] log_series factors(const station& place) const {
    log_series series(threads_ + 1);
    long double sum = 0;
    for (std::size_t n = 1; n <= threads_; ++n) {
      sum += log_ratio(place, n);
      series[n] = static_cast<double>(sum);
    }
    return series;
  }

  [[nodiscard]] log_series with(log_series series, queue_span places) const {
    for (const station* place : places) series = with(series, *place);
    return series;
  }

  // From its full load on, a station's factors are geometric, so their part of each sum follows
  // from the one before.
  [[nodiscard]] log_series with(const log_series& series, const station& place) const {
    const log_series own = factors(place);
    const std::size_t full = detail::full_load(place);
    const double ratio = log_ratio(place, full);
    log_series result(threads_ + 1);
    double tail = log_zero;
    for (std::size_t n = 0; n <= threads_; ++n) {
      log_sum sum;
      if (n >= full) {
        sum.add(own[full] + series[n - full]);
        sum.add(ratio + tail);
        tail = sum.value();
      }
      for (std::size_t j = 0; j < full && j <= n; ++j) sum.add(own[j] + series[n - j]);
      result[n] = sum.value();
    }
    return result;
  }

  [[nodiscard]] double mean_present(const station& place, const log_series& others) const {
    const log_series own = factors(place);
    log_sum weighted;
    log_sum total;
    for (std::size_t n = 0; n <= threads_; ++n) {
      total.add(own[n] + others[threads_ - n]);
      weighted.add(own[n] + others[threads_ - n] + std::log(static_cast<double>(n)));
    }
    return std::exp(weighted.value() - total.value());
  }

  std::size_t threads_;
  std::vector<const station*> queues_;
  seconds unit_{0};
  log_series delays_;
};

}  // namespace

std::vector<double> throughput_curve(const network& stations, std::size_t threads) {
  return convolution(stations, threads).throughputs();
}

solution solve(const network& stations, std::size_t threads) {
  const convolution model(stations, threads);
  const double throughput = model.throughputs().back();
  solution answer{.threads = threads,
                  .throughput = throughput,
                  .utilization = std::min(1.0, throughput / capacity(stations)),
                  .stations = {}};
  for (const station& place : stations) {
    answer.stations.push_back({.utilization = std::min(1.0, throughput / detail::capacity(place)),
                               .queue_length = throughput * detail::demand(place).count(),
                               .residence_time = place.service_time});
  }
  for (const auto& [place, length] : model.queue_lengths()) {
    station_load& load = answer.stations[static_cast<std::size_t>(place - stations.data())];
    load.queue_length = length;
    load.residence_time = seconds(length / (throughput * place->visits));
  }
  return answer;
}

}  // namespace flyball::models

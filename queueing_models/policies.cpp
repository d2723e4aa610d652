#include <flyball/models/policy.hpp>

#include <algorithm>
#include <chrono>
#include <optional>
#include <stdexcept>

namespace flyball::models {
namespace {

using namespace std::chrono_literals;

class tcc_policy final : public policy {
 public:
  explicit tcc_policy(const controller_options& options) : control_(options) {}

  void observe(moment now, const observation& seen, seconds /*shortest*/) override {
    control_.observe(now, seen);
  }
  [[nodiscard]] std::size_t limit() const override { return control_.limit(); }
  [[nodiscard]] seconds interval() const override { return control_.interval(); }
  [[nodiscard]] seconds hold() const override { return control_.hold(); }
  [[nodiscard]] std::uint64_t failure_alarm() const override { return control_.failure_alarm(); }
  [[nodiscard]] bool paced() const override { return control_.paced(); }

 private:
  controller control_;
};

class fixed_policy final : public policy {
 public:
  explicit fixed_policy(std::size_t threads) : threads_(threads) {}

  void observe(moment /*now*/, const observation& /*seen*/, seconds /*shortest*/) override {}
  [[nodiscard]] std::size_t limit() const override { return threads_; }
  [[nodiscard]] seconds interval() const override { return 1h; }

 private:
  std::size_t threads_;
};

// The rivals from TCP act once per window of completions.
class window_policy : public policy {
 public:
  window_policy(std::size_t max_limit, std::size_t least_window)
      : max_limit_(max_limit), least_window_(least_window) {}

  void observe(moment /*now*/, const observation& seen, seconds shortest) final {
    if (shortest > seconds(0)) shortest_ = std::min(shortest, shortest_.value_or(shortest));
    window_ += seen;
    if (window_.ended() < std::max(limit_, least_window_)) return;
    if (window_.succeeded > 0) {
      duration_ = window_.success_time / static_cast<double>(window_.succeeded);
    }
    const std::size_t wanted = next(window_, duration_, shortest_.value_or(duration_));
    limit_ = std::clamp<std::size_t>(wanted, 1, max_limit_);
    window_ = {};
  }
  [[nodiscard]] std::size_t limit() const final { return limit_; }
  [[nodiscard]] seconds interval() const final { return std::max<seconds>(duration_ / 4, 1ms); }

 private:
  [[nodiscard]] virtual std::size_t next(const observation& window, seconds mean,
                                         seconds shortest) const = 0;

  std::size_t max_limit_;
  std::size_t least_window_;
  std::size_t limit_ = 1;
  observation window_;
  seconds duration_{0};
  std::optional<seconds> shortest_;
};

class aimd_policy final : public window_policy {
 public:
  aimd_policy(seconds timeout, std::size_t max_limit)
      : window_policy(max_limit, 1), timeout_(timeout) {}

 private:
  [[nodiscard]] std::size_t next(const observation& window, seconds mean,
                                 seconds /*shortest*/) const override {
    return window.failed > 0 || mean > timeout_ ? limit() / 2 : limit() + 1;
  }

  seconds timeout_;
};

class vegas_policy final : public window_policy {
 public:
  // The paper adjusts "after measuring a stable throughput"; a hundred completions stand for that.
  vegas_policy(std::optional<seconds> unloaded, std::size_t max_limit)
      : window_policy(max_limit, 100), unloaded_(unloaded) {}

 private:
  [[nodiscard]] std::size_t next(const observation& window, seconds mean,
                                 seconds shortest) const override {
    constexpr double alpha = 1;
    constexpr double beta = 3;
    if (window.failed > 0) return 3 * limit() / 4;
    const double queued = static_cast<double>(limit()) * (1 - unloaded_.value_or(shortest) / mean);
    if (queued < alpha) return limit() + 1;
    return queued > beta ? limit() - 1 : limit();
  }

  std::optional<seconds> unloaded_;
};

template <class Policy, class... Arguments>
policy_factory factory_of(std::size_t most, const Arguments&... arguments) {
  if (most < 1) throw std::invalid_argument("flyball: a policy needs a limit of at least 1");
  return [arguments...] { return std::make_unique<Policy>(arguments...); };
}

}  // namespace

policy_factory tcc(const controller_options& options) {
  return factory_of<tcc_policy>(options.max_limit, options);
}

policy_factory fixed(std::size_t threads) { return factory_of<fixed_policy>(threads, threads); }

policy_factory aimd(seconds timeout, std::size_t max_limit) {
  return factory_of<aimd_policy>(max_limit, timeout, max_limit);
}

policy_factory vegas_plus(std::size_t max_limit) {
  return factory_of<vegas_policy>(max_limit, std::nullopt, max_limit);
}

policy_factory vegas_plus_plus(seconds unloaded, std::size_t max_limit) {
  return factory_of<vegas_policy>(max_limit, unloaded, max_limit);
}

}  // namespace flyball::models

// The lifetime estimators of So and Sirer's section 4, with the constants of their section 5.
#include <algorithm>
#include <array>
#include <numeric>
#include <optional>
#include <vector>

#include "resilience/liveness/fleet_history.hpp"

namespace flyball::detail {
namespace {

class session_window {
 public:
  void add(seconds session) { last_.at(count_++ % last_.size()) = session; }
  [[nodiscard]] std::optional<seconds> mean() const {
    if (count_ == 0) return std::nullopt;
    return std::reduce(last_.begin(), last_.end()) / std::min(count_, last_.size());
  }

 private:
  std::array<seconds, 3> last_{};
  std::size_t count_ = 0;
};

class session_averages final : public fleet_history {
 public:
  explicit session_averages(lifetime_estimator kind) : kind_(kind) {}

  void reset(std::size_t node, seconds now) override {
    if (node >= nodes_.size()) nodes_.resize(node + 1);
    if (nodes_[node].up_since) fleet_.left(now);
    nodes_[node] = {};
  }

  void observe(std::size_t node, bool up, seconds now) override {
    record& one = nodes_[node];
    if (up == one.up_since.has_value()) return;
    if (up) {
      one.up_since = now;
      fleet_.came_up(now);
      return;
    }
    constexpr double newest_weight = 0.75;  // beta
    const seconds session = now - *one.up_since;
    one.up_since.reset();
    one.windows.at(window_for(session)).add(session);
    one.smoothed = newest_weight * session + (1 - newest_weight) * one.smoothed.value_or(session);
    fleet_.failed(now);
  }

  [[nodiscard]] seconds lifetime(std::size_t node, seconds now) const override {
    const record& one = nodes_[node];
    const seconds age = now - one.up_since.value_or(now);
    session_window window = one.windows.at(window_for(age));
    // The hybrid also counts the session under way, once that has outlasted the estimate.
    if (kind_ == lifetime_estimator::hybrid && age > window.mean().value_or(fleet_.lifetime(now))) {
      window.add(age);
    }
    const auto own =
        kind_ == lifetime_estimator::exponential_average ? one.smoothed : window.mean();
    // A session of no length must not claim the whole budget.
    constexpr seconds least(1e-3);
    return own ? std::max(*own, least) : fleet_.lifetime(now);
  }

 private:
  struct record {
    std::optional<seconds> up_since;
    std::array<session_window, 2> windows;
    std::optional<seconds> smoothed;
  };

  [[nodiscard]] std::size_t window_for(seconds session) const {
    return kind_ == lifetime_estimator::hybrid && session >= std::chrono::hours(24) ? 1 : 0;
  }

  lifetime_estimator kind_;
  std::vector<record> nodes_;
  fleet_mean fleet_;
};

}  // namespace

std::unique_ptr<fleet_history> make_session_averages(lifetime_estimator kind) {
  return std::make_unique<session_averages>(kind);
}

}  // namespace flyball::detail

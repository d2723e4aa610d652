// A node's failure rate as the fleet's mean times the node's relative risk: its recent failures
// over those of an average node that was up as long, shrunk toward 1. "Recent" has several
// meanings at once, and their blend is fitted to which nodes failed lately. So the fleet itself
// shows how long its memory is, and whether its nodes differ at all.
#include <algorithm>
#include <array>
#include <cmath>
#include <deque>
#include <numeric>
#include <utility>
#include <vector>

#include "resilience/liveness/fleet_history.hpp"

namespace flyball::detail {
namespace {

// Each is an eighth of the one before: from 114 days down to the five minutes between plans.
constexpr std::size_t horizons = 6;
constexpr seconds longest_horizon = std::chrono::minutes(5 * 8 * 8 * 8 * 8 * 8);

// Failures and time up, of one node or of all, fading over each horizon.
struct fading_counts {
  double nodes_up = 0;
  seconds as_of{0};
  std::array<double, horizons> failures{};
  std::array<seconds, horizons> time_up{};

  [[nodiscard]] fading_counts at(seconds now) const {
    fading_counts later = *this;
    later.as_of = now;
    seconds horizon = longest_horizon;
    double left = std::exp((as_of - now) / horizon);
    for (std::size_t k = 0; k < horizons; ++k) {
      later.failures[k] = failures[k] * left;
      later.time_up[k] = time_up[k] * left + nodes_up * horizon * (1 - left);
      horizon /= 8;
      left *= left;
      left *= left;
      left *= left;
    }
    return later;
  }
};

class decayed_rates final : public fleet_history {
 public:
  decayed_rates() { blend_.fill(1.0 / (horizons + 1)); }

  // Nodes are compared with those that are there now, so one that leaves takes its past along.
  void reset(std::size_t node, seconds now) override {
    if (node >= nodes_.size()) nodes_.resize(node + 1);
    const fading_counts old = std::exchange(nodes_[node], {}).counts.at(now);
    all_ = all_.at(now);
    for (std::size_t k = 0; k < horizons; ++k) {
      all_.failures[k] = std::max(0.0, all_.failures[k] - old.failures[k]);
      all_.time_up[k] = std::max(seconds(0), all_.time_up[k] - old.time_up[k]);
    }
    all_.nodes_up -= old.nodes_up;
    if (old.nodes_up > 0) fleet_.left(now);
  }

  // A failure raises a node's risk only once it is back. Until then it cannot fail again, and in a
  // wide outage the dead would take the budget from the living.
  void observe(std::size_t node, bool up, seconds now) override {
    record& one = nodes_[node];
    if (up == (one.counts.nodes_up > 0)) return;
    if (up) {
      fleet_.came_up(now);
    } else {
      fleet_.failed(now);
      refit(risks_of(node, now));
      one.has_failed = true;
    }
    for (fading_counts* counts : {&one.counts, &all_}) {
      *counts = counts->at(now);
      counts->nodes_up += up ? 1 : -1;
      for (double& count : counts->failures) count += up && one.has_failed ? 1 : 0;
    }
  }

  [[nodiscard]] seconds lifetime(std::size_t node, seconds now) const override {
    return fleet_.lifetime(now) / blended(risks_of(node, now));
  }

 private:
  // By horizon, and last the view that all nodes are alike.
  using risks = std::array<double, horizons + 1>;

  struct record {
    fading_counts counts;
    bool has_failed = false;
  };

  [[nodiscard]] risks risks_of(std::size_t node, seconds now) const {
    constexpr double prior_failures = 0.5;  // Jeffreys's, for a Poisson count
    const fading_counts own = nodes_[node].counts.at(now);
    const fading_counts all = all_.at(now);
    risks relative{};
    for (std::size_t k = 0; k < horizons; ++k) {
      const double share = own.time_up[k] < all.time_up[k] ? own.time_up[k] / all.time_up[k] : 1;
      relative[k] = (own.failures[k] + prior_failures) / (share * all.failures[k] + prior_failures);
    }
    relative.back() = 1;
    return relative;
  }

  [[nodiscard]] double blended(const risks& relative) const {
    return std::inner_product(relative.begin(), relative.end(), blend_.begin(), 0.0);
  }

  // One step of expectation maximisation: each view gets its share of the credit for the latest
  // failures, and one more, so that none is ever ruled out.
  void refit(const risks& of_failed_node) {
    constexpr std::size_t remembered = 256;
    foreseen_.push_back(of_failed_node);
    if (foreseen_.size() > remembered) foreseen_.pop_front();
    risks credit{};
    for (const risks& relative : foreseen_) {
      const double part = 1 / blended(relative);
      for (std::size_t k = 0; k < credit.size(); ++k) credit[k] += relative[k] * part;
    }
    for (std::size_t k = 0; k < credit.size(); ++k) {
      blend_[k] =
          (blend_[k] * credit[k] + 1) / static_cast<double>(foreseen_.size() + credit.size());
    }
  }

  std::vector<record> nodes_;
  fading_counts all_;
  fleet_mean fleet_;
  risks blend_{};
  std::deque<risks> foreseen_;
};

}  // namespace

std::unique_ptr<fleet_history> make_decayed_rates() { return std::make_unique<decayed_rates>(); }

}  // namespace flyball::detail

#include "helpers.hpp"
#include "resilience/latencies.hpp"
#include "support/csv.hpp"

namespace flyball::test {
namespace {

// The share of samples of 1,000 whose advice is `good`.
template <class F>
double share_advised(const latency_law& law, restart_goal goal, const F& accepts) {
  constexpr unsigned seeds = 300;
  double count = 0;
  for (unsigned seed = 0; seed < seeds; ++seed) {
    count += accepts(advise_restart(law.sample(1000, seed), {.goal = goal}).restart_after) ? 1 : 0;
  }
  return count / seeds;
}

TEST(RestartOptima, ComesWithinFivePercentWhereRestartPays) {
  const auto table = detail::read_csv(FLYBALL_FIXTURES "/restart_optima.csv", 100'000);
  int rows = 0;
  for (const auto& row : table.rows) {
    const auto at = [&](const char* column) { return std::stod(row.fields[*table.find(column)]); };
    const double best = at("mean_at_tau_mean");
    if (best == 0 || best > 0.85 * at("mean_no_restart")) continue;
    ++rows;
    const latency_law law = named_laws().at(row.fields[0]);
    EXPECT_NEAR(law.mean_with_timeout(at("tau_mean")), best, 1e-4);
    const auto near_best = [&](std::optional<seconds> timeout) {
      return timeout && law.mean_with_timeout(timeout->count()) <= 1.05 * best;
    };
    const auto near_best_rate = [&](std::optional<seconds> timeout) {
      return timeout && -std::log(law.survival(timeout->count())) / timeout->count() >=
                            at("rate_at_tau_rule") / 1.05;
    };
    EXPECT_GE(share_advised(law, restart_goal::mean, near_best), 0.9) << row.fields[0];
    EXPECT_GE(share_advised(law, restart_goal::tail, near_best_rate), 0.9) << row.fields[0];
  }
  EXPECT_EQ(rows, 7);
}

// Its mean falls to 0 with the timeout, so there is no optimum to come near.
TEST(RestartOptima, GainsMuchWhereTheHazardOnlyFalls) {
  const latency_law law = weibull_law(0.5);
  const auto a_tenth = [&](std::optional<seconds> timeout) {
    return timeout && law.mean_with_timeout(timeout->count()) < 0.2;
  };
  EXPECT_GE(share_advised(law, restart_goal::mean, a_tenth), 0.95);
}

TEST(RestartOptima, SaysNoWhereRestartGainsNothing) {
  const auto none = [](std::optional<seconds> timeout) { return !timeout; };
  for (const char* name : {"exponential", "weibull_2", "lognormal_0.5", "bimodal_rare_fast"}) {
    for (const restart_goal goal : {restart_goal::mean, restart_goal::tail}) {
      EXPECT_GE(share_advised(named_laws().at(name), goal, none), 0.95) << name;
    }
  }
}

}  // namespace
}  // namespace flyball::test

// The real, threaded pool in real time.
#include <sys/prctl.h>

#include <atomic>
#include <chrono>
#include <mutex>
#include <queue>
#include <random>
#include <thread>

#include <fmt/core.h>

#include <flyball/flyball.hpp>
#include <flyball/models/mva.hpp>

#include "experiments.hpp"
#include "scheduler/topology.hpp"

namespace flyball::bench {
namespace {

using namespace std::chrono_literals;
using steady = std::chrono::steady_clock;

// First-come, first-served servers with exponential service, behind a round trip.
class timed_resource {
 public:
  timed_resource(std::size_t servers, seconds service, seconds trip)
      : service_(1 / service.count()), trip_(trip) {
    for (std::size_t i = 0; i < servers; ++i) free_at_.emplace(0);
  }

  void call() {
    std::unique_lock guard(mutex_);
    const seconds served =
        std::max<seconds>(steady::now() - start_, free_at_.top()) + seconds(service_(random_));
    free_at_.pop();
    free_at_.push(served);
    guard.unlock();
    std::this_thread::sleep_until(start_ + served + trip_);
  }

 private:
  steady::time_point start_ = steady::now();
  std::mutex mutex_;
  std::mt19937_64 random_{1};  // NOLINT(cert-msc*): the experiment is to be repeatable
  std::exponential_distribution<> service_;
  seconds trip_;
  std::priority_queue<seconds, std::vector<seconds>, std::greater<>> free_at_;
};

// Successes per second over `length`, from a cold start under an endless backlog.
template <class F>
double rate_of(pool& workers, seconds length, const F& task) {
  const steady::time_point start = steady::now();
  while (steady::now() - start < length) static_cast<void>(workers.try_post_for(10ms, task));
  const double rate =
      static_cast<double>(workers.stats().succeeded) / seconds(steady::now() - start).count();
  workers.shutdown(shutdown_mode::cancel);
  return rate;
}

void pool_against_mva() {
  prctl(PR_SET_TIMERSLACK, 1UL);  // NOLINT(*-vararg): the workers inherit precise sleeps
  const models::network model = models::machine_repairman(8, 4ms, 20ms);
  fmt::print("| threads | MVA, tasks per second | the pool | difference |\n|---|---|---|---|\n");
  for (const std::size_t size : {8U, 24U, 48U, 96U}) {
    timed_resource resource(8, 4ms, 20ms);
    pool workers({.min_threads = size, .max_threads = size});
    const double measured = rate_of(workers, 5s, [&resource] { resource.call(); });
    const double exact = models::solve(model, size).throughput;
    fmt::print("| {} | {:.0f} | {:.0f} | {:+.1f} % |\n", size, exact, measured,
               100 * (measured / exact - 1));
  }
}

void cpu_bound() {
  constexpr int pairs = 3;
  const std::size_t cores = detail::usable_cores();
  fmt::print(
      "| steps per task | tasks per second, {} fixed threads | tuned, as a share | final limit "
      "|\n|---|---|---|---|\n",
      cores);
  for (const std::uint64_t steps : {50'000U, 5'000'000U}) {
    const auto compute = [steps] {
      std::atomic<std::uint64_t> value{1};
      for (std::uint64_t i = 0; i < steps; ++i) {
        value.store(value.load(std::memory_order_relaxed) * 3 + 1, std::memory_order_relaxed);
      }
    };
    double fixed_rate = 0;
    double tuned_rate = 0;
    std::size_t limit = 0;
    for (int i = 0; i < pairs; ++i) {
      pool fixed({.min_threads = cores, .max_threads = cores});
      fixed_rate += rate_of(fixed, 3s, compute) / pairs;
      pool tuned({.on_decision = [&limit](const decision& made) {
        if (made.state == control_state::steady) limit = made.new_limit;
      }});
      tuned_rate += rate_of(tuned, 3s, compute) / pairs;
    }
    fmt::print("| {} | {:.0f} | {:.1f} % | {} |\n", steps, fixed_rate,
               100 * tuned_rate / fixed_rate, limit);
  }
}

const bool live_pool_added =
    add_experiments({{"pool-against-mva", pool_against_mva}, {"cpu-bound", cpu_bound}});

}  // namespace
}  // namespace flyball::bench

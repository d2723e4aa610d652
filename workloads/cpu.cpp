// Computation with Pareto-distributed length, then a blocking delay, as in section 4.2 of the TCC
// paper.
#include <algorithm>
#include <cmath>
#include <ctime>
#include <thread>

#include <fmt/core.h>

#include "processes.hpp"
#include "scheduler/topology.hpp"
#include "workload.hpp"

namespace flyball::workloads {
namespace {

using namespace std::chrono_literals;

seconds thread_cpu_time() {
  timespec used{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
  return std::chrono::seconds(used.tv_sec) + std::chrono::nanoseconds(used.tv_nsec);
}

class cpu_bound final : public workload {
 public:
  explicit cpu_bound(const workload_options& options) : delay_(options.delay.value_or(5ms)) {}

  void task() override {
    constexpr double shape = 2.5;
    constexpr seconds mean = 1ms;
    const double factor = std::exp(std::exponential_distribution(shape)(dice()));
    const seconds length = std::min(mean * (shape - 1) / shape * factor, 200 * mean);
    const seconds began = thread_cpu_time();
    seconds used{0};
    for (; used < length; used = thread_cpu_time() - began) dice().discard(1000);
    used_->add(used / cores_);
    std::this_thread::sleep_for(delay_);
  }

  [[nodiscard]] resource_use use() const override { return {.busy = used_->get()}; }
  [[nodiscard]] std::string bottleneck() const override { return fmt::format("{} cores", cores_); }

 private:
  seconds delay_;
  std::size_t cores_ = detail::usable_cores();
  std::shared_ptr<shared_total> used_ = make_shared_between_processes<shared_total>();
};

}  // namespace

std::unique_ptr<workload> cpu_workload(const workload_options& options) {
  return std::make_unique<cpu_bound>(options);
}

}  // namespace flyball::workloads

// A pool of connections: a task holds one for 5 to 15 ms, and spends its delay without.
#include <mutex>
#include <thread>

#include <fmt/core.h>

#include "processes.hpp"
#include "workload.hpp"

namespace flyball::workloads {
namespace {

using namespace std::chrono_literals;

class lock_bound final : public workload {
 public:
  explicit lock_bound(const workload_options& options)
      : delay_(options.delay.value_or(10ms)),
        slots_(options.slots),
        free_(make_shared_between_processes<shared_semaphore>(slots_)) {}

  void task() override {
    std::this_thread::sleep_for(delay_ * spread());
    const std::lock_guard connection(*free_);
    const steady::time_point began = steady::now();
    std::this_thread::sleep_for(10ms * spread());
    held_->add(seconds(steady::now() - began) / slots_);
  }

  [[nodiscard]] resource_use use() const override { return {.busy = held_->get()}; }
  [[nodiscard]] std::string bottleneck() const override {
    return fmt::format("a pool of {} connections", slots_);
  }

 private:
  seconds delay_;
  std::size_t slots_;
  std::shared_ptr<shared_semaphore> free_;
  std::shared_ptr<shared_total> held_ = make_shared_between_processes<shared_total>();
};

}  // namespace

std::unique_ptr<workload> lock_workload(const workload_options& options) {
  return std::make_unique<lock_bound>(options);
}

}  // namespace flyball::workloads

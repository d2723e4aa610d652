// A transaction on a scratch file: random direct reads, as in a search of an index, and then a
// commit, which is a synced write that waits for the one before it.
#include <algorithm>
#include <array>
#include <mutex>
#include <thread>

#include "direct_file.hpp"
#include "processes.hpp"
#include "workload.hpp"

namespace flyball::workloads {
namespace {

using namespace std::chrono_literals;

class disk_bound final : public workload {
 public:
  explicit disk_bound(const workload_options& options)
      : delay_(options.delay.value_or(5ms)), file_(options.scratch, file_bytes) {
    // Holes and zeros would be read without the device.
    constexpr std::size_t piece = std::size_t{1} << 20U;
    const std::shared_ptr<void> memory = shared_bytes(piece);
    const std::span words(static_cast<std::uint64_t*>(memory.get()), piece / sizeof(std::uint64_t));
    std::ranges::generate(words, std::mt19937_64(std::random_device{}()));
    for (std::size_t at = 0; at < file_bytes; at += piece) file_.write(std::as_bytes(words), at);
    file_.sync();
  }

  void task() override {
    constexpr int reads = 4;
    alignas(direct_file::alignment) std::array<std::byte, block_bytes> block{};
    const auto anywhere = [] { return dice()() % (file_bytes / block_bytes) * block_bytes; };
    count_users(1);
    for (int i = 0; i < reads; ++i) file_.read(block, anywhere());
    {
      const std::lock_guard one_at_a_time(device_->commit);
      file_.write(block, anywhere());
      file_.sync();
    }
    count_users(-1);
    std::this_thread::sleep_for(delay_);
  }

  [[nodiscard]] resource_use use() const override { return {.busy = device_->busy.integral()}; }
  [[nodiscard]] std::string bottleneck() const override {
    return "the disk under " + file_.folder().string();
  }

 private:
  static constexpr std::size_t file_bytes = std::size_t{128} << 20U;
  static constexpr std::size_t block_bytes = 16384;

  struct device {
    shared_semaphore turn{};
    shared_semaphore commit{};
    int users = 0;
    shared_level busy{};  // as iostat counts it: while any request is out
  };

  void count_users(int change) {
    const std::lock_guard guard(device_->turn);
    device_->users += change;
    device_->busy.set(device_->users > 0 ? 1 : 0);
  }

  seconds delay_;
  direct_file file_;
  std::shared_ptr<device> device_ = make_shared_between_processes<device>();
};

}  // namespace

std::unique_ptr<workload> disk_workload(const workload_options& options) {
  return std::make_unique<disk_bound>(options);
}

}  // namespace flyball::workloads

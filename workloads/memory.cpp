// Working sets under a memory budget. A real limit would need root and swap, so the workload pages
// for itself: when the frames are full, the least recently used page goes to a scratch file.
#include <algorithm>
#include <array>
#include <mutex>
#include <stdexcept>
#include <thread>

#include <fmt/core.h>

#include "direct_file.hpp"
#include "processes.hpp"
#include "workload.hpp"

namespace flyball::workloads {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t page_bytes = 32768;
constexpr std::size_t pages_per_task = 16;
// The measured process, a competitor and a second instance.
constexpr std::size_t most_tasks = 3 * most_threads;
constexpr std::size_t most_pages = most_tasks * pages_per_task;

class memory_bound final : public workload {
 public:
  explicit memory_bound(const workload_options& options)
      : delay_(options.delay.value_or(20ms)),
        frames_((options.budget_mib << 20U) / page_bytes),
        memory_(shared_bytes(frames_ * page_bytes)),
        swap_(options.scratch, most_pages * page_bytes) {}

  void task() override {
    constexpr std::uint64_t passes = 4;
    const std::size_t set = open_working_set();
    for (std::uint64_t pass = 0; pass < passes; ++pass) {
      touch(set, pass);
      std::this_thread::sleep_for(delay_ / passes * spread());
    }
    close_working_set(set);
  }

  [[nodiscard]] resource_use use() const override {
    return {.busy = table_->filled.integral(), .pages_swapped = table_->swapped};
  }
  [[nodiscard]] std::string bottleneck() const override {
    return fmt::format("{} MiB of memory, enough for {} tasks", frames_ * page_bytes >> 20U,
                       frames_ / pages_per_task);
  }

 private:
  struct frame_entry {
    std::size_t page = 0;
    std::uint64_t used_at = 0;  // 0 while free
  };
  struct page_table {
    shared_semaphore turn{};  // held through a fault, as there is one swap device
    std::array<bool, most_tasks> set_in_use{};
    std::array<std::optional<std::size_t>, most_pages> frame_of{};
    std::array<frame_entry, most_pages> frames{};
    std::size_t resident = 0;
    std::uint64_t ticks = 0;
    shared_level filled{};
    std::atomic<std::uint64_t> swapped{0};
  };

  [[nodiscard]] std::span<std::uint64_t> words_of(std::size_t frame) const {
    constexpr std::size_t words = page_bytes / sizeof(std::uint64_t);
    return {static_cast<std::uint64_t*>(memory_.get()) + frame * words, words};
  }

  std::size_t open_working_set() {
    const std::lock_guard guard(table_->turn);
    auto* const vacant = std::ranges::find(table_->set_in_use, false);
    *vacant = true;
    return static_cast<std::size_t>(vacant - table_->set_in_use.begin());
  }

  void close_working_set(std::size_t set) {
    const std::lock_guard guard(table_->turn);
    for (auto& frame : std::span(table_->frame_of).subspan(set * pages_per_task, pages_per_task)) {
      if (!frame) continue;
      table_->frames.at(*std::exchange(frame, std::nullopt)).used_at = 0;
      --table_->resident;
    }
    table_->set_in_use.at(set) = false;
    note_level();
  }

  // Each pass finds what the one before left in every page, or the paging is wrong.
  void touch(std::size_t set, std::uint64_t pass) {
    constexpr std::size_t stride = 128;
    const std::lock_guard guard(table_->turn);
    for (std::size_t page = set * pages_per_task; page < (set + 1) * pages_per_task; ++page) {
      if (!table_->frame_of.at(page)) fault(page, pass > 0);
      const std::size_t frame = *table_->frame_of.at(page);
      table_->frames.at(frame).used_at = ++table_->ticks;
      const std::span words = words_of(frame);
      for (std::size_t at = 0; at < words.size(); at += stride) {
        const std::uint64_t found = std::exchange(words[at], page * stride + pass + 1);
        if (pass > 0 && found != page * stride + pass)
          throw std::runtime_error("a page came back changed");
      }
    }
    note_level();
  }

  void fault(std::size_t page, bool swapped_out) {
    const std::span frames = std::span(table_->frames).first(std::min(frames_, most_pages));
    const auto victim = std::ranges::min_element(frames, {}, &frame_entry::used_at);
    const auto frame = static_cast<std::size_t>(victim - frames.begin());
    const std::span bytes = std::as_writable_bytes(words_of(frame));
    if (victim->used_at == 0) {
      ++table_->resident;
    } else {
      swap_.write(bytes, victim->page * page_bytes);
      table_->frame_of.at(victim->page).reset();
      ++table_->swapped;
    }
    if (swapped_out) swap_.read(bytes, page * page_bytes);
    victim->page = page;
    table_->frame_of.at(page) = frame;
  }

  void note_level() {
    table_->filled.set(static_cast<double>(table_->resident) / static_cast<double>(frames_));
  }

  seconds delay_;
  std::size_t frames_;
  std::shared_ptr<void> memory_;
  direct_file swap_;
  std::shared_ptr<page_table> table_ = make_shared_between_processes<page_table>();
};

}  // namespace

std::unique_ptr<workload> memory_workload(const workload_options& options) {
  return std::make_unique<memory_bound>(options);
}

}  // namespace flyball::workloads

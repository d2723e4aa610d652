#include "scheduler/index_loop.hpp"

#include <algorithm>
#include <atomic>
#include <memory>
#include <mutex>
#include <vector>

#include <flyball/errors.hpp>

#include "scheduler/group_state.hpp"

namespace flyball::detail {
namespace {

class index_loop {
 public:
  index_loop(group_state& group, std::size_t count, indexed_body body)
      : group_(&group), count_(count), body_(body) {}

  void queue_runner(when_full policy) {
    group_->post(task([this] { run(); }), priority::normal, policy);
  }

  // Items that never started, once no runner is left.
  [[nodiscard]] std::size_t leftovers() const {
    std::size_t left = count_ - next_ + dropped_;
    for (const auto& part : open_) left += part->end - std::min(part->end, part->next.load());
    return left;
  }

 private:
  struct alignas(cache_line) span {
    std::atomic<std::size_t> next;
    std::size_t end;
  };

  // A span, and the first item that its runner has taken from it.
  struct share {
    std::shared_ptr<span> part;
    std::size_t first = 0;
    bool is_last = false;  // no other item is left
  };

  share claim(std::size_t most) {
    const std::lock_guard guard(lock_);
    const auto is_done = [](const auto& part) {
      return part->next.load(std::memory_order_relaxed) >= part->end;
    };
    for (std::erase_if(open_, is_done); next_ < count_ || !open_.empty(); open_.pop_back()) {
      if (next_ < count_) {
        const std::size_t end = next_ + std::min(most, count_ - next_);
        open_.push_back(std::make_shared<span>(next_, end));
        next_ = end;
      }
      const std::shared_ptr<span>& part = open_.back();
      if (const std::size_t first = part->next.fetch_add(1, std::memory_order_relaxed);
          first < part->end) {
        return {.part = part,
                .first = first,
                .is_last = next_ == count_ && std::ranges::all_of(open_, is_done)};
      }
    }
    return {};
  }

  void run() {
    // A runner costs about as much as twenty posts.
    constexpr std::size_t batches_per_span = 8;
    worker& self = *worker::current();
    self.frame().booked = true;
    const auto [part, first, is_last] =
        claim(self.batch() > 1 ? batches_per_span * self.batch() : 1);
    if (!part) return;
    try {
      // One with nothing to do would still wait for the pool's rate, or the end of a hold.
      if (!is_last) queue_runner(when_full::exceed);
    } catch (const pool_closed&) {
      ++dropped_;
      return;
    }
    task_frame* const waiter = self.frame().outer;
    const worker_set& workers = group_->owner().workers();
    for (std::size_t index = first; index < part->end;
         index = part->next.fetch_add(1, std::memory_order_relaxed)) {
      self.frame() = {.outer = waiter};
      group_->call(self, [&] { body_.call(body_.context, index); });
      self.book();
      self.keep_books();
      if (group_->is_cancelled() || (waiter != nullptr ? !self.has_turn() : workers.must_yield()))
        break;
    }
  }

  group_state* group_;
  std::size_t count_;
  indexed_body body_;
  alignas(cache_line) spin_lock lock_;
  std::size_t next_ = 0;
  std::atomic<std::size_t> dropped_{0};  // by runners that found the pool stopped
  std::vector<std::shared_ptr<span>> open_;
};

}  // namespace

void run_index_loop(group_state& group, std::size_t count, indexed_body body) {
  if (count == 0) return;
  group.hide_cancellations();
  index_loop loop(group, count, body);
  loop.queue_runner(group.owner().own_worker() != nullptr ? when_full::exceed : when_full::wait);
  group.finish();
  if (const std::size_t left = loop.leftovers(); left > 0) {
    group.owner().count_cancelled(left);
    group.note({.cut_short = true});
  }
}

}  // namespace flyball::detail

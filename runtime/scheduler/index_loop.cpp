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
    std::size_t left = count_ - next_;
    for (const auto& part : open_) left += part->end - std::min(part->end, part->next.load());
    return left;
  }

 private:
  struct alignas(cache_line) span {
    std::atomic<std::size_t> next;
    std::size_t end;
  };

  std::shared_ptr<span> claim(std::size_t most) {
    const std::lock_guard guard(lock_);
    std::erase_if(open_, [](const auto& part) {
      return part->next.load(std::memory_order_relaxed) >= part->end;
    });
    if (next_ < count_) {
      const std::size_t end = next_ + std::min(most, count_ - next_);
      open_.push_back(std::make_shared<span>(next_, end));
      next_ = end;
    }
    return open_.empty() ? nullptr : open_.back();
  }

  [[nodiscard]] bool is_all_that_is_left(const span& part) {
    const std::lock_guard guard(lock_);
    return next_ == count_ && part.next.load(std::memory_order_relaxed) + 1 >= part.end &&
           std::ranges::all_of(open_, [&part](const auto& other) {
             return other.get() == &part ||
                    other->next.load(std::memory_order_relaxed) >= other->end;
           });
  }

  void run() {
    // A runner costs about as much as twenty posts.
    constexpr std::size_t batches_per_span = 8;
    worker& self = *worker::current();
    self.frame().booked = true;
    const auto part = claim(self.batch() > 1 ? batches_per_span * self.batch() : 1);
    if (!part) return;
    try {
      // One with nothing to do would still wait for the pool's rate, or the end of a hold.
      if (!is_all_that_is_left(*part)) queue_runner(when_full::exceed);
    } catch (const pool_closed&) {
      return;
    }
    task_frame* const waiter = self.frame().outer;
    const crew& workers = group_->owner().workers();
    do {
      const std::size_t index = part->next.fetch_add(1, std::memory_order_relaxed);
      if (index >= part->end) break;
      self.frame() = {.outer = waiter};
      group_->call(self, [&] { body_.call(body_.context, index); });
      self.book();
      self.keep_books();
    } while (!group_->is_cancelled() && !group_->owner().rate().limits() &&
             (waiter != nullptr ? self.has_turn() : !workers.must_yield()));
  }

  group_state* group_;
  std::size_t count_;
  indexed_body body_;
  alignas(cache_line) spin_lock lock_;
  std::size_t next_ = 0;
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

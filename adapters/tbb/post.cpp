#include <flyball/tbb.hpp>

#include <chrono>
#include <functional>
#include <mutex>
#include <utility>

#include <oneapi/tbb/parallel_for.h>

#include <flyball/detail/pinned.hpp>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {
namespace {

// Throws it inside the graph's context, on this thread: a task of the graph would have to wait for
// one of oneTBB's threads. That cancels the graph, and wait_for_all() throws it again.
void fail_graph(::tbb::task_group_context& context, const std::exception_ptr& error) noexcept {
  try {
    ::tbb::parallel_for(0, 1, [&error](int) { std::rethrow_exception(error); }, context);
  } catch (...) {  // NOLINT(bugprone-empty-catch): the context keeps it
  }
}

}  // namespace

// oneTBB does not say when a graph is cancelled, so this looks while calls are out. Otherwise those
// in a pool that is paused, held or busy would keep the graph waiting.
class flow_link::impl final : public alarm, public std::enable_shared_from_this<impl> {
 public:
  explicit impl(pool& workers) : workers_(&workers) {}

  void post(std::unique_ptr<flow_call> call) {
    scheduler& owner = scheduler_of(*workers_);
    ::tbb::task_group_context& context = *::tbb::task::current_context();
    std::call_once(linked_,
                   [&] { with_pool_.emplace(owner.stop_token(), [this] { stop_bodies(); }); });
    std::unique_lock guard(mutex_);
    if (was_cancelled_ && !context.is_group_execution_cancelled()) {
      stop_ = {};
      was_cancelled_ = false;
    }
    const std::stop_token stop = stop_.get_token();
    context_ = &context;
    owner_ = &owner;
    ++calls_;
    if (!std::exchange(watching_, true)) look_again();
    guard.unlock();
    task work(queued(shared_from_this(), std::move(call), stop));
    try {
      owner.post(std::move(work), priority::normal, when_full::exceed);
    } catch (...) {
      fail_graph(context, std::current_exception());
    }
  }

  void ring() noexcept override {
    const std::lock_guard guard(mutex_);
    watching_ = calls_ > 0;
    if (!watching_) return;
    look_again();
    if (!context_->is_group_execution_cancelled()) return;
    was_cancelled_ = true;
    owner_->conclude_aside(
        task([self = shared_from_this(), owner = owner_, stop = stop_]() mutable {
          stop.request_stop();
          owner->cancel_queued([&self](task& one) {
            const queued* const call = one.target<queued>();
            return call != nullptr && call->link == self &&
                   call->context->is_group_execution_cancelled();
          });
        }));
  }

 private:
  struct queued : ticket {
    queued(std::shared_ptr<impl> whose, std::unique_ptr<flow_call> given, std::stop_token token)
        : link(std::move(whose)), call(std::move(given)), stop(std::move(token)) {}
    queued(queued&&) noexcept = default;
    queued(const queued&) = delete;
    queued& operator=(queued&&) = delete;
    queued& operator=(const queued&) = delete;
    // The context lives until the call has gone.
    ~queued() {
      if (!link) return;
      const std::lock_guard guard(link->mutex_);
      --link->calls_;
    }

    void operator()() const {
      worker& self = *worker::current();
      const auto is_wanted = [this] {
        return !context->is_group_execution_cancelled() && !owner->stopped();
      };
      self.frame().stop = &stop;
      try {
        if (is_wanted()) call->run();
        if (is_wanted()) {
          call->pass_result_on();
        } else {
          self.frame().booked = true;
          cancel();
        }
      } catch (...) {
        static_cast<void>(self.fail_by_exception());
        fail_graph(*context, std::current_exception());
      }
      self.frame().stop = nullptr;
    }
    void cancel() const noexcept {
      owner->count_cancelled(1);
      fail_graph(*context, std::make_exception_ptr(task_cancelled()));
    }
    [[nodiscard]] static bool spent() noexcept { return false; }

    std::shared_ptr<impl> link;
    std::unique_ptr<flow_call> call;
    std::stop_token stop;
    scheduler* owner = &scheduler_of(*link->workers_);
    ::tbb::task_group_context* context = ::tbb::task::current_context();
  };

  void stop_bodies() {
    std::unique_lock guard(mutex_);
    const std::stop_source stop = stop_;
    guard.unlock();
    std::stop_source(stop).request_stop();
  }

  void look_again() {
    constexpr std::chrono::milliseconds between_looks{50};
    watching_ = owner_->timers().set(shared_from_this(), clock::now() + between_looks);
  }

  pool* workers_;
  std::mutex mutex_;
  // Both are valid while there are calls.
  scheduler* owner_ = nullptr;
  ::tbb::task_group_context* context_ = nullptr;
  std::size_t calls_ = 0;
  bool watching_ = false;
  bool was_cancelled_ = false;
  std::stop_source stop_;  // replaced when a cancelled graph runs again
  std::once_flag linked_;
  std::optional<std::stop_callback<std::function<void()>>> with_pool_;
};

flow_link::flow_link(pool& workers) : impl_(std::make_shared<impl>(workers)) {}

void flow_link::post(std::unique_ptr<flow_call> call) const { impl_->post(std::move(call)); }

}  // namespace flyball::detail

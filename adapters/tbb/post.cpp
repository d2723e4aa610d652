#include <flyball/tbb.hpp>

#include <chrono>
#include <mutex>
#include <utility>

#include <oneapi/tbb/parallel_for.h>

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
    std::unique_lock guard(mutex_);
    context_ = &context;
    owner_ = &owner;
    ++calls_;
    if (!std::exchange(watching_, true)) look_again();
    guard.unlock();
    task work(queued(shared_from_this(), std::move(call)));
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
    owner_->conclude_aside(task([self = shared_from_this(), owner = owner_] {
      owner->cancel_queued([&self](task& one) {
        const queued* const call = one.target<queued>();
        return call != nullptr && call->link == self;
      });
    }));
  }

 private:
  struct queued : ticket {
    queued(std::shared_ptr<impl> whose, std::unique_ptr<flow_call> given)
        : link(std::move(whose)), call(std::move(given)) {}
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
      if (context->is_group_execution_cancelled()) {
        self.frame().booked = true;
        self.owner().count_cancelled(1);
        return;
      }
      try {
        call->run();
      } catch (...) {
        static_cast<void>(self.fail_by_exception());
        fail_graph(*context, std::current_exception());
      }
    }
    void cancel() const noexcept {
      owner->count_cancelled(1);
      fail_graph(*context, std::make_exception_ptr(task_cancelled()));
    }
    [[nodiscard]] static bool spent() noexcept { return false; }

    std::shared_ptr<impl> link;
    std::unique_ptr<flow_call> call;
    scheduler* owner = &scheduler_of(*link->workers_);
    ::tbb::task_group_context* context = ::tbb::task::current_context();
  };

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
};

flow_link::flow_link(pool& workers) : impl_(std::make_shared<impl>(workers)) {}

void flow_link::post(std::unique_ptr<flow_call> call) const { impl_->post(std::move(call)); }

}  // namespace flyball::detail

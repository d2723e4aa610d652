// How work that ends on any thread reaches a Boost.Asio completion handler.
#pragma once

#include <chrono>
#include <condition_variable>
#include <cstddef>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <stop_token>
#include <tuple>
#include <type_traits>
#include <utility>
#include <variant>

#include <boost/asio/any_io_executor.hpp>
#include <boost/asio/associated_allocator.hpp>
#include <boost/asio/associated_executor.hpp>
#include <boost/asio/execution/context.hpp>
#include <boost/asio/execution_context.hpp>
#include <boost/asio/executor_work_guard.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/query.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/strand.hpp>
#include <boost/version.hpp>
#if BOOST_VERSION >= 107700
#include <boost/asio/associated_cancellation_slot.hpp>
#include <boost/asio/cancellation_type.hpp>
#endif

#include <flyball/detail/offloaded_call.hpp>
#include <flyball/detail/pinned.hpp>
#include <flyball/detail/task.hpp>
#include <flyball/time.hpp>

namespace flyball::detail {

// Lets a pool or a limiter outlive an execution context. When that is destroyed, this stops the
// operations that would complete on it, and waits until they have let go of it.
class asio_service final : public boost::asio::execution_context::service {
 public:
  using key_type = asio_service;
  static inline boost::asio::execution_context::id id;

  class hold : pinned {
   public:
    hold(asio_service& service, const std::stop_source& stop)
        // A copy is asked, as the request may destroy this callback.
        : service_(&service),
          on_close_(service.closing(), [stop] { std::stop_source(stop).request_stop(); }) {
      const std::lock_guard guard(service.mutex_);
      ++service.holds_;
    }
    ~hold() {
      const std::lock_guard guard(service_->mutex_);
      if (--service_->holds_ == 0) service_->released_.notify_all();
    }

   private:
    asio_service* service_;
    std::stop_callback<std::function<void()>> on_close_;
  };

  explicit asio_service(boost::asio::execution_context& context) : service(context) {}

  template <class Executor>
  [[nodiscard]] static asio_service& of(const Executor& executor) {
    const auto in = [](boost::asio::execution_context& context) -> asio_service& {
      return boost::asio::use_service<asio_service>(context);
    };
    if constexpr (boost::asio::can_query_v<Executor, boost::asio::execution::context_t>) {
      auto& context = boost::asio::query(executor, boost::asio::execution::context);
      // Services are shut down newest first, and that of strands must outlast this one.
      if (!boost::asio::has_service<asio_service>(context)) boost::asio::make_strand(executor);
      return in(context);
    } else if constexpr (requires { executor.context(); }) {
      return in(executor.context());
    } else {
      return of(boost::asio::system_executor());
    }
  }

  [[nodiscard]] std::stop_token closing() const { return closing_.get_token(); }

 private:
  void shutdown() override {
    closing_.request_stop();
    std::unique_lock guard(mutex_);
    released_.wait(guard, [this] { return holds_ == 0; });
  }

  std::stop_source closing_;
  std::mutex mutex_;
  std::condition_variable released_;
  std::size_t holds_ = 0;
};

// A handler with its arguments.
template <class Handler, class... Results>
struct asio_completion {
  using allocator_type = boost::asio::associated_allocator_t<Handler>;
  [[nodiscard]] allocator_type get_allocator() const noexcept {
    return boost::asio::get_associated_allocator(handler);
  }
  void operator()() { std::apply(std::move(handler), std::move(results)); }

  Handler handler;
  std::tuple<Results...> results;
};

// Keeps a handler, and work on its executor, until send().
template <class Handler>
class asio_reply {
 public:
  // `stop` is requested if the executor's context is destroyed first.
  asio_reply(Handler handler, const std::stop_source& stop)
      : hold_(std::in_place, asio_service::of(boost::asio::get_associated_executor(handler)), stop),
        work_(std::in_place, boost::asio::get_associated_executor(handler)),
        handler_(std::move(handler)) {}

  // `react(terminal)` is called for each cancellation. It stays in the slot after the operation, as
  // those of Asio's own do: clearing it here could race with a signal.
  template <class F>
  void on_cancellation([[maybe_unused]] const F& react) {
#if BOOST_VERSION >= 107700
    auto slot = boost::asio::get_associated_cancellation_slot(*handler_);
    if (!slot.is_connected()) return;
    slot.assign([react](boost::asio::cancellation_type_t asked) {
      using type = boost::asio::cancellation_type;
      if (asked != type::none) react((asked & type::terminal) != type::none);
    });
#endif
  }

  template <class... Results>
  void send(Results... results) {
    boost::asio::post(work_->get_executor(), asio_completion<Handler, Results...>{
                                                 std::move(*handler_), {std::move(results)...}});
    handler_.reset();
    work_.reset();
    hold_.reset();
  }

 private:
  std::optional<asio_service::hold> hold_;
  std::optional<boost::asio::executor_work_guard<boost::asio::associated_executor_t<Handler>>>
      work_;
  std::optional<Handler> handler_;
};

template <class F>
using asio_result = std::remove_cvref_t<body_result<F>>;

template <class T>
struct asio_signature {
  static_assert(std::is_default_constructible_v<T>,
                "Asio passes a result beside an error too, so return it in a std::optional");
  using type = void(std::exception_ptr, T);
};
template <>
struct asio_signature<void> {
  using type = void(std::exception_ptr);
};

template <class F, class Handler>
class asio_call final : public offloaded_call {
 public:
  asio_call(F body, Handler handler, const std::stop_source& stop)
      : offloaded_call(stop), reply_(std::move(handler), stop), body_(std::move(body)) {}

  static void begin(pool& workers, F body, Handler handler) {
    const std::stop_source stop;
    const auto call = std::make_shared<asio_call>(std::move(body), std::move(handler), stop);
    call->reply_.on_cancellation([stop, weak = call->weak_from_this()](bool terminal) {
      if (terminal) {
        std::stop_source(stop).request_stop();
      } else if (const auto alive = weak.lock()) {
        alive->cancel();
      }
    });
    call->start(workers);
  }

 private:
  using result = asio_result<F>;

  void compute() override {
    if constexpr (std::is_void_v<result>) {
      call_body(*body_);
    } else {
      value_.emplace(call_body(*body_));
    }
  }
  void finish(std::exception_ptr error) noexcept override {
    body_.reset();
    if constexpr (std::is_void_v<result>) {
      reply_.send(std::move(error));
    } else {
      if (!value_) value_.emplace();
      reply_.send(std::move(error), std::move(*value_));
    }
  }

  asio_reply<Handler> reply_;
  std::optional<F> body_;
  std::optional<std::conditional_t<std::is_void_v<result>, std::monostate, result>> value_;
};

// It forgets the executor when that one's context is destroyed.
class asio_timer : pinned {
 public:
  explicit asio_timer(const boost::asio::any_io_executor& executor)
      : executor_(executor), on_close_(asio_service::of(executor).closing(), [this] {
          const std::lock_guard guard(mutex_);
          executor_.reset();
        }) {}

  void set(seconds delay, std::function<void()> wake) {
    const std::lock_guard guard(mutex_);
    if (!executor_) return;
    const auto timer =
        std::make_shared<boost::asio::steady_timer>(*executor_, deadline_after(delay));
    timer->async_wait(
        [timer, wake = std::move(wake)](const boost::system::error_code& /*error*/) { wake(); });
  }

 private:
  std::mutex mutex_;
  std::optional<boost::asio::any_io_executor> executor_;
  std::stop_callback<std::function<void()>> on_close_;
};

}  // namespace flyball::detail

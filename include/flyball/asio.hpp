// Pools and limiters as Boost.Asio operations, for any completion token. Link flyball::asio.
//
//   auto rows = co_await flyball::asio::async_run(pool, query, boost::asio::use_awaitable);
//   auto permit = co_await flyball::asio::async_acquire(limiter, boost::asio::use_awaitable);
//
// No call blocks. A handler is posted to its associated executor, which has work until then. A
// plain callback has none and would run on Asio's system threads, so use bind_executor().
// Cancellation slots work from Boost 1.77 on.
//
// The pool or limiter may outlive the executor's context. Destroying that cancels the operations,
// waits for the functions that are running, and drops the handlers.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <stdexcept>
#include <stop_token>
#include <type_traits>
#include <utility>

#include <boost/asio/any_io_executor.hpp>
#include <boost/asio/async_result.hpp>
#include <boost/asio/error.hpp>
#include <boost/system/error_code.hpp>

#include <flyball/destination.hpp>
#include <flyball/detail/asio_parts.hpp>
#include <flyball/limiter.hpp>
#include <flyball/pool.hpp>
#include <flyball/time.hpp>

namespace flyball::detail {

struct asio_acquisition {
  using signature = void(boost::system::error_code, limiter::permit);

  template <class Handler>
  void operator()(Handler handler, limiter* from, const std::optional<destination>& where) const {
    using boost::system::error_code;
    const std::stop_source stop;
    const auto reply = std::make_shared<asio_reply<Handler>>(std::move(handler), stop);
    reply->on_cancellation([stop](bool /*terminal*/) { std::stop_source(stop).request_stop(); });
    const auto done = [reply](std::optional<limiter::permit> granted) {
      if (granted) {
        reply->send(error_code(), std::move(*granted));
      } else {
        reply->send(error_code(boost::asio::error::operation_aborted), limiter::permit());
      }
    };
    try {
      if (where) {
        from->async_acquire(*where, done, stop.get_token());
      } else {
        from->async_acquire(done, stop.get_token());
      }
    } catch (const std::invalid_argument&) {
      reply->send(error_code(boost::asio::error::invalid_argument), limiter::permit());
    }
  }
};

}  // namespace flyball::detail

namespace flyball::asio {

// Runs `body` as a task, even if the queue is full. Completes with `void(std::exception_ptr, T)`,
// or without T if that is void. The error is the task's own, pool_closed or task_cancelled, and T
// is then value-initialized. `body` has been destroyed by that time.
//
// Any cancellation takes it out of the queue. A terminal one also reaches a running task through
// its stop token; the operation then completes with whatever the task returns or throws.
template <detail::task_body F, class Token>
auto async_run(pool& workers, F&& body, Token&& token) {
  using signature = typename detail::asio_signature<detail::asio_result<F>>::type;
  const auto begin = []<class Handler>(Handler handler, pool* on, std::decay_t<F> kept) {
    detail::asio_call<std::decay_t<F>, Handler>::begin(*on, std::move(kept), std::move(handler));
  };
  return boost::asio::async_initiate<Token, signature>(begin, token, &workers,
                                                       std::decay_t<F>(std::forward<F>(body)));
}

// Completes with `void(boost::system::error_code, limiter::permit)`. After any cancellation, or if
// the limiter is destroyed, that is operation_aborted and an empty permit. The limiter needs a
// timer, or calls of poll().
template <class Token>
auto async_acquire(limiter& from, Token&& token) {
  return boost::asio::async_initiate<Token, detail::asio_acquisition::signature>(
      detail::asio_acquisition(), token, &from, std::optional<destination>());
}

// The same for one destination. A bad one gives error::invalid_argument.
template <class Token>
auto async_acquire(limiter& from, destination where, Token&& token) {
  return boost::asio::async_initiate<Token, detail::asio_acquisition::signature>(
      detail::asio_acquisition(), token, &from, std::optional(std::move(where)));
}

// For `limiter_options::timer`. A wake-up that is no longer needed can keep io_context::run() from
// returning for up to a second.
[[nodiscard]] inline std::function<void(seconds, std::function<void()>)> timer(
    const boost::asio::any_io_executor& executor) {
  return [kept = std::make_shared<detail::asio_timer>(executor)](
             seconds delay, std::function<void()> wake) { kept->set(delay, std::move(wake)); };
}

}  // namespace flyball::asio

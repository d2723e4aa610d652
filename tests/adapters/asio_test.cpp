// flyball::asio. The tests of cancellation need Boost 1.77.
#include <flyball/asio.hpp>

#include <future>
#include <memory>
#include <optional>
#include <string>
#include <thread>
#include <utility>

#include <boost/asio/bind_executor.hpp>
#include <boost/asio/co_spawn.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/strand.hpp>
#include <boost/asio/use_awaitable.hpp>
#include <boost/asio/use_future.hpp>
#if BOOST_VERSION >= 107700
#include <boost/asio/bind_cancellation_slot.hpp>
#include <boost/asio/cancellation_signal.hpp>
#endif

#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

namespace net = boost::asio;
using boost::system::error_code;

// A handler for async_run() of a function that returns nothing.
auto note_error(net::io_context& io, std::string& into) {
  return net::bind_executor(io, [&into](const std::exception_ptr& error) {
    into = error ? error_of([&] { std::rethrow_exception(error); }) : "none";
  });
}

// The same for async_acquire().
auto note_code(net::io_context& io, std::optional<error_code>& into) {
  return net::bind_executor(io, [&into](error_code error, limiter::permit permit) {
    EXPECT_EQ(static_cast<bool>(permit), !error);
    permit.release();
    into = error;
  });
}

controller_options one_permit() { return {.min_limit = 1, .max_limit = 1}; }

TEST(Asio, RunsAFunctionAndKeepsTheStrandWaitingForIt) {
  net::io_context io;
  pool workers;
  const auto strand = net::make_strand(io);
  int answer = 0;
  bool body_is_gone = false;
  asio::async_run(
      workers,
      [box = std::make_unique<int>(42),
       watch = on_destruction([&] { body_is_gone = true; })]() mutable {
        std::this_thread::sleep_for(5ms);
        return std::move(box);
      },
      net::bind_executor(strand, [&, movable = std::unique_ptr<int>()](
                                     const std::exception_ptr& error, std::unique_ptr<int> box) {
        EXPECT_TRUE(strand.running_in_this_thread() && body_is_gone && !error);
        answer = *box;
      }));
  io.run();
  EXPECT_EQ(answer, 42);
  EXPECT_EQ(workers.stats().succeeded, 1);
}

TEST(Asio, GivesResultsAndErrorsToFutures) {
  pool workers;
  EXPECT_EQ(asio::async_run(workers, [] { return 42; }, net::use_future).get(), 42);
  // Its message is not read, as ThreadSanitizer cannot see who else holds an exception.
  EXPECT_THROW(asio::async_run(workers, boom, net::use_future).get(), std::runtime_error);
  EXPECT_EQ(workers.stats().failed, 1);
  EXPECT_NO_THROW(workers.wait());
  limiter permits;
  asio::async_acquire(permits, net::use_future).get().release();
}

// Boost 1.74 does not recognize the coroutines of recent clang.
#ifdef BOOST_ASIO_HAS_CO_AWAIT
net::awaitable<int> acquire_and_run(limiter* permits, pool* workers) {
  const destination host{"host"};
  auto permit = co_await asio::async_acquire(*permits, host, net::use_awaitable);
  const auto make = [] { return std::make_unique<int>(42); };
  const auto box = co_await asio::async_run(*workers, make, net::use_awaitable);
  permit.release();
  try {
    co_await asio::async_run(*workers, boom, net::use_awaitable);
  } catch (const std::runtime_error&) {
    co_return *box;
  }
  co_return 0;
}

TEST(Asio, WorksInCoroutines) {
  net::io_context io;
  pool workers;
  limiter permits;
  auto answer = net::co_spawn(io, acquire_and_run(&permits, &workers), net::use_future);
  io.run();
  EXPECT_EQ(answer.get(), 42);
}
#endif

TEST(Asio, PassesAFullQueueAndHearsOfAShutdown) {
  net::io_context io;
  pool workers(fixed(1, 1));
  gate started;
  std::string running;
  std::string queued;
  std::string refused;
  const auto wait_for_stop = [&](const std::stop_token& stop) {
    started.meet(1);
    await_stop(stop);
  };
  asio::async_run(workers, wait_for_stop, note_error(io, running));
  started.await_arrivals(1);
  workers.post([] {});
  asio::async_run(workers, boom, note_error(io, queued));
  workers.shutdown(shutdown_mode::cancel);
  net::post(io, [&] {
    asio::async_run(workers, boom, note_error(io, refused));
    EXPECT_EQ(refused, "");
  });
  io.run();
  EXPECT_EQ(running, "none");
  EXPECT_EQ(queued, task_cancelled().what());
  EXPECT_EQ(refused, pool_closed().what());
  EXPECT_EQ(workers.stats().cancelled, 2);
}

TEST(Asio, AcquiresByItsOwnTimerAndNeverInline) {
  net::io_context io;
  limiter permits(one_permit(), {.timer = asio::timer(io.get_executor())});
  std::optional<error_code> at_once;
  std::optional<error_code> bad;
  std::optional<error_code> later;
  net::post(io, [&] {
    asio::async_acquire(permits, note_code(io, at_once));
    asio::async_acquire(permits, {"host", -1}, note_code(io, bad));
    EXPECT_FALSE(at_once || bad);
  });
  io.run();
  EXPECT_EQ(at_once, error_code());
  EXPECT_EQ(bad, error_code(net::error::invalid_argument));
  permits.acquire().release_overloaded(10ms);
  asio::async_acquire(permits, note_code(io, later));
  io.restart();
  while (!later) io.run_one();
  EXPECT_EQ(later, error_code());
}

TEST(Asio, ALimiterThatIsDestroyedAbortsItsWaiters) {
  net::io_context io;
  std::optional<error_code> waiter;
  {
    limiter permits;
    permits.acquire().release_overloaded(1h);
    asio::async_acquire(permits, note_code(io, waiter));
  }
  io.run();
  EXPECT_EQ(waiter, error_code(net::error::operation_aborted));
}

TEST(Asio, APoolAndALimiterMayOutliveTheContext) {
  auto io = std::make_unique<net::io_context>();
  pool workers(fixed(1));
  limiter permits(one_permit(), {.timer = asio::timer(net::make_strand(*io))});
  gate started;
  bool ended = false;
  std::string never;
  std::optional<error_code> neither;
  const auto wait_for_stop = [&](const std::stop_token& stop) {
    started.meet(1);
    await_stop(stop);
    ended = true;
  };
  asio::async_run(workers, wait_for_stop, note_error(*io, never));
  started.await_arrivals(1);
  asio::async_run(workers, boom, note_error(*io, never));
  asio::async_acquire(permits, note_code(*io, neither));
  asio::async_acquire(permits, note_code(*io, neither));
  io.reset();
  EXPECT_TRUE(ended);
  EXPECT_TRUE(never.empty() && !neither);
  EXPECT_EQ(permits.in_use(), 0);
  workers.wait();
  EXPECT_EQ(workers.stats().failed, 0);
  permits.async_acquire([](limiter::permit permit) { permit.release_overloaded(1h); });
  permits.async_acquire([](limiter::permit /*permit*/) {});
}

TEST(Asio, AContextWaitsForItsFunctionsAlsoIfItsFirstStrandCameLate) {
  pool workers(fixed(1));
  std::atomic<std::thread::id> destroyed_on;
  gate started;
  {
    net::io_context io;
    asio::async_run(workers, [] {}, net::bind_executor(io, [](const std::exception_ptr&) {}));
    const auto wait_for_stop = [&] {
      started.meet(1);
      await_stop(this_task::stop_token());
    };
    auto witness = on_destruction([&] { destroyed_on = std::this_thread::get_id(); });
    asio::async_run(workers, wait_for_stop,
                    net::bind_executor(net::make_strand(io), [witness = std::move(witness)](
                                                                 const std::exception_ptr&) {}));
    started.await_arrivals(1);
  }
  EXPECT_EQ(destroyed_on, std::this_thread::get_id());
}

#if BOOST_VERSION >= 107700
TEST(Asio, AnyCancellationEndsAWaitAndATerminalOneStopsATask) {
  net::io_context io;
  pool workers(fixed(1));
  limiter permits(one_permit());
  const auto held = permits.acquire();
  net::cancellation_signal of_running;
  net::cancellation_signal of_queued;
  net::cancellation_signal of_waiter;
  std::string running;
  std::string queued;
  std::optional<error_code> waiter;
  gate started;
  std::stop_token token;
  const auto wait_for_stop = [&] {
    token = this_task::stop_token();
    started.meet(1);
    await_stop(token);
    throw task_cancelled();
  };
  asio::async_run(workers, wait_for_stop,
                  net::bind_cancellation_slot(of_running.slot(), note_error(io, running)));
  started.await_arrivals(1);
  asio::async_run(workers, boom,
                  net::bind_cancellation_slot(of_queued.slot(), note_error(io, queued)));
  asio::async_acquire(permits,
                      net::bind_cancellation_slot(of_waiter.slot(), note_code(io, waiter)));
  for (auto* signal : {&of_running, &of_queued, &of_waiter})
    signal->emit(net::cancellation_type::total);
  io.poll();
  EXPECT_EQ(queued, task_cancelled().what());
  EXPECT_EQ(waiter, error_code(net::error::operation_aborted));
  EXPECT_EQ(workers.stats().queued, 0);
  EXPECT_FALSE(token.stop_requested());
  of_running.emit(net::cancellation_type::terminal);
  io.run();
  EXPECT_EQ(running, task_cancelled().what());
  EXPECT_EQ(workers.stats().cancelled, 2);
  for (auto* signal : {&of_running, &of_queued, &of_waiter})
    signal->emit(net::cancellation_type::all);
}
#endif

}  // namespace
}  // namespace flyball::test

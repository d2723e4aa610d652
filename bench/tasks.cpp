// The cost of a task in flyball, oneTBB and Boost.Asio. scripts/bench turns the output into ratios.
#include <sys/resource.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <filesystem>
#include <future>
#include <numeric>
#include <ranges>
#include <thread>
#include <vector>

#include <benchmark/benchmark.h>
#include <tbb/blocked_range.h>
#include <tbb/parallel_for.h>
#include <tbb/parallel_pipeline.h>
#include <tbb/task_group.h>
#include <boost/asio/post.hpp>
#include <boost/asio/thread_pool.hpp>

#include <flyball/flyball.hpp>

#include "measure.hpp"

namespace bench {
namespace {

using namespace std::chrono_literals;
using steady = std::chrono::steady_clock;

void empty_task() { benchmark::ClobberMemory(); }

// The pools behind one interface. A size of 0 is the library's default.
class flyball_pool {
 public:
  explicit flyball_pool(std::size_t size, flyball::options options = {})
      : pool_(sized(size, std::move(options))) {}
  template <class F>
  void post(F task) {
    pool_.post(std::move(task));
  }
  void wait() { pool_.wait(); }
  int round_trip() {
    return pool_.submit([] { return 1; }).get();
  }

 protected:
  [[nodiscard]] flyball::pool& pool() { return pool_; }

 private:
  flyball::pool pool_;
};

// Posts without blocking, and tries again while the queue is full.
class trying_pool : public flyball_pool {
 public:
  using flyball_pool::flyball_pool;
  template <class F>
  void post(F task) {
    while (!pool().try_post(task)) std::this_thread::yield();
  }
};

// With the trace on, and the metrics read ten times a second.
class observed_pool : public flyball_pool {
 public:
  explicit observed_pool(std::size_t size) : flyball_pool(size, {.trace_file = "/dev/null"}) {
    pool().post_every(100ms, [this] { benchmark::DoNotOptimize(pool().metrics()); });
  }
};

class tbb_pool {
 public:
  explicit tbb_pool(std::size_t /*size*/) {}
  template <class F>
  void post(F task) {
    group_.run(std::move(task));
  }
  void wait() { group_.wait(); }

 private:
  tbb::task_group group_;
};

class asio_pool {
 public:
  explicit asio_pool(std::size_t size) : pool_(size > 0 ? size : cores()) {}
  template <class F>
  void post(F task) {
    boost::asio::post(pool_, std::move(task));
  }
  void wait() { pool_.join(); }
  int round_trip() {
    std::packaged_task<int()> task([] { return 1; });
    std::future<int> answer = task.get_future();
    post([work = std::move(task)]() mutable { work(); });
    return answer.get();
  }

 private:
  boost::asio::thread_pool pool_;
};

// Times `load` on a fresh pool, from the first post until the pool is idle.
template <class Pool, class Load>
void measure(benchmark::State& state, std::size_t size, std::size_t tasks, const Load& load) {
  microsecond_task();
  while (state.KeepRunning()) {
    state.PauseTiming();
    auto pool = std::make_unique<Pool>(size);
    state.ResumeTiming();
    load(*pool);
    pool->wait();
    state.PauseTiming();
    pool.reset();
    state.ResumeTiming();
  }
  state.counters["tasks"] = static_cast<double>(tasks);
}

template <class Pool, void (*Task)()>
void posted(benchmark::State& state, std::size_t size, std::size_t tasks) {
  measure<Pool>(state, size, tasks, [tasks](Pool& pool) {
    for (std::size_t i = 0; i < tasks; ++i) pool.post([] { Task(); });
  });
}

template <class Pool>
void four_producers(benchmark::State& state) {
  constexpr std::size_t producers = 4;
  measure<Pool>(state, 0, million, [](Pool& pool) {
    std::vector<std::jthread> threads;
    threads.reserve(producers);
    for (std::size_t p = 0; p < producers; ++p) {
      threads.emplace_back([&pool] {
        for (std::size_t i = 0; i < million / producers; ++i) pool.post([] { empty_task(); });
      });
    }
  });
}

template <class Pool>
void fan_out(Pool& pool, int depth) {  // NOLINT(misc-no-recursion)
  if (depth == 0) return;
  for (int i = 0; i < 2; ++i) pool.post([&pool, depth] { fan_out(pool, depth - 1); });
}

template <class Pool>
void tasks_posting_tasks(benchmark::State& state) {
  constexpr int depth = 19;
  measure<Pool>(state, 0, (2U << depth) - 2, [](Pool& pool) { fan_out(pool, depth); });
}

template <class Loop>
void loop(benchmark::State& state, const Loop& run) {
  const std::vector<int> items(million / 2);
  microsecond_task();
  while (state.KeepRunning()) run(items);
  state.counters["tasks"] = static_cast<double>(items.size());
}

void flyball_for_each(benchmark::State& state) {
  flyball::pool pool;
  loop(state, [&](const std::vector<int>& items) {
    pool.for_each(items, [](int) { microsecond_task(); });
  });
}

void tbb_parallel_for(benchmark::State& state) {
  loop(state, [](const std::vector<int>& items) {
    tbb::parallel_for(tbb::blocked_range<std::size_t>(0, items.size()), [](const auto& range) {
      for (std::size_t i = range.begin(); i < range.end(); ++i) microsecond_task();
    });
  });
}

// Submit then get, after a gap in which the pool has gone to sleep, or without one.
template <class Pool>
void round_trip(benchmark::State& state, std::chrono::microseconds gap) {
  Pool pool(0);
  std::vector<double> times(2000);
  while (state.KeepRunning()) {
    for (double& time : times) {
      std::this_thread::sleep_for(gap);
      const auto start = steady::now();
      benchmark::DoNotOptimize(pool.round_trip());
      time = std::chrono::duration<double, std::nano>(steady::now() - start).count();
    }
  }
  std::ranges::sort(times);
  state.counters["median_ns"] = times[times.size() / 2];
  state.counters["p99_ns"] = times[times.size() * 99 / 100];
}

// The process's own use of the machine for two seconds, once the pool's spare threads have retired.
void idle_pool(benchmark::State& state) {
  flyball::pool pool({.idle = {.initial = 250ms}});
  pool.for_each(std::vector<int>(2000), [](int) { std::this_thread::sleep_for(1ms); });
  while (pool.stats().threads > 1) std::this_thread::sleep_for(200ms);
  std::this_thread::sleep_for(500ms);
  rusage before{};
  rusage after{};
  while (state.KeepRunning()) {
    getrusage(RUSAGE_SELF, &before);
    std::this_thread::sleep_for(2s);
    getrusage(RUSAGE_SELF, &after);
  }
  // Less this thread's own sleep. NOLINTNEXTLINE(*-union-access)
  state.counters["wake_ups"] = static_cast<double>(after.ru_nvcsw - before.ru_nvcsw - 1);
}

// A serial source, a parallel stage that does next to nothing, and a serial sink.
void flyball_stream(benchmark::State& state, std::size_t events, bool ordered) {
  flyball::pool pool;
  std::size_t sum = 0;
  while (state.KeepRunning()) {
    flyball::from(std::views::iota(0U, static_cast<unsigned>(events)))
        .map(pool, [](unsigned event) { return event + 1; })
        .run([&](unsigned result) { sum += result; }, {.ordered = ordered});
  }
  benchmark::DoNotOptimize(sum);
  state.counters["tasks"] = static_cast<double>(events);
}

void tbb_pipeline(benchmark::State& state, std::size_t tokens, bool ordered) {
  using mode = tbb::filter_mode;
  unsigned next = 0;
  std::size_t sum = 0;
  const auto source = [&](tbb::flow_control& flow) {
    if (next == million) flow.stop();
    return next++;
  };
  while (state.KeepRunning()) {
    tbb::parallel_pipeline(
        tokens, tbb::make_filter<void, unsigned>(mode::serial_in_order, source) &
                    tbb::make_filter<unsigned, unsigned>(mode::parallel,
                                                         [](unsigned event) { return event + 1; }) &
                    tbb::make_filter<unsigned, void>(
                        ordered ? mode::serial_in_order : mode::serial_out_of_order,
                        [&](unsigned result) { sum += result; }));
  }
  benchmark::DoNotOptimize(sum);
  state.counters["tasks"] = million;
}

void add_flat_work() {
  const std::size_t tuned = 0;
  add("empty/flyball", posted<flyball_pool, empty_task>, tuned, million);
  add("empty/tbb", posted<tbb_pool, empty_task>, tuned, million);
  add("empty_10x/flyball", posted<flyball_pool, empty_task>, tuned, 10 * million);
  add("empty_10x/flyball_1", posted<flyball_pool, empty_task>, std::size_t{1}, 10 * million);
  add("empty_10x/flyball_cores", posted<flyball_pool, empty_task>, cores(), 10 * million);
  add("empty_10x/flyball_observed", posted<observed_pool, empty_task>, tuned, 10 * million);
  add("empty/flyball_cores", posted<flyball_pool, empty_task>, cores(), million);
  add("empty/flyball_64", posted<flyball_pool, empty_task>, std::size_t{64}, million);
  add("empty/flyball_512", posted<flyball_pool, empty_task>, std::size_t{512}, million);
  add("empty/asio_64", posted<asio_pool, empty_task>, std::size_t{64}, million / 20);
  add("empty/asio_512", posted<asio_pool, empty_task>, std::size_t{512}, million / 20);
  add("producers/flyball", four_producers<flyball_pool>);
  add("producers/tbb", four_producers<tbb_pool>);
  add("try_post/flyball", posted<trying_pool, empty_task>, tuned, million);
  add("try_post_producers/flyball", four_producers<trying_pool>);
  add("fan_out/flyball", tasks_posting_tasks<flyball_pool>);
  add("fan_out/tbb", tasks_posting_tasks<tbb_pool>);
  add("microsecond/flyball", posted<flyball_pool, microsecond_task>, tuned, million / 2);
  add("microsecond/flyball_cores", posted<flyball_pool, microsecond_task>, cores(), million / 2);
  add("microsecond/tbb", posted<tbb_pool, microsecond_task>, tuned, million / 2);
  add("loop/flyball", flyball_for_each);
  add("loop/tbb", tbb_parallel_for);
  add("ordered/flyball", flyball_stream, million, true);
  add("ordered_10x/flyball", flyball_stream, 10 * million, true);
  add("ordered/tbb_few", tbb_pipeline, 2 * cores(), true);
  add("ordered/tbb_many", tbb_pipeline, std::size_t{1024}, true);
  add("unordered/flyball", flyball_stream, million, false);
  add("unordered/tbb_few", tbb_pipeline, 2 * cores(), false);
  add("unordered/tbb_many", tbb_pipeline, std::size_t{1024}, false);
  add("asleep/flyball", round_trip<flyball_pool>, 100us);
  add("asleep/asio", round_trip<asio_pool>, 100us);
  add("awake/flyball", round_trip<flyball_pool>, 0us);
  add("awake/asio", round_trip<asio_pool>, 0us);
  add("idle/flyball", idle_pool);
}

}  // namespace
}  // namespace bench

int main(int argc, char** argv) {
  bench::add_flat_work();
  bench::add_recursion();
  bench::add_handoffs();
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}

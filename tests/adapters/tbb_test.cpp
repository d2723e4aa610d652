#include <flyball/tbb.hpp>

#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

namespace flow = ::tbb::flow;

TEST(FlowNode, BlocksOnThePoolWhileTheGraphGoesOn) {
  constexpr int blocked = 64;
  pool workers(fixed(blocked, 1));
  flow::graph graph;
  gate door;
  tbb::node<int, int> slow(graph, workers, [&](int number) {
    door.pass();
    return 2 * number;
  });
  int sum = 0;
  flow::function_node<int> add(graph, flow::serial, [&](int number) { sum += number; });
  flow::function_node<int> opener(graph, flow::serial, [&](int) { door.open(); });
  flow::make_edge(slow, add);
  for (int number = 1; number <= 100; ++number) slow.try_put(number);
  const std::jthread bystander([&] {
    door.await_arrivals(blocked);
    opener.try_put(0);
  });
  graph.wait_for_all();
  EXPECT_EQ(sum, 100 * 101);
}

TEST(FlowNode, AnErrorCancelsTheGraphAndComesOutOfWaitForAll) {
  pool workers(fixed(1));
  flow::graph graph;
  std::atomic<int> calls{0};
  tbb::node<int> failing(graph, workers, [&](int) {
    if (++calls == 1) boom();
    std::this_thread::sleep_for(10ms);
  });
  for (int number = 0; number < 5000; ++number) failing.try_put(number);
  EXPECT_EQ(error_of([&] { graph.wait_for_all(); }), "boom");
  EXPECT_EQ(calls, 1);
}

TEST(FlowNode, ACancelledPoolDoesNotLeaveTheGraphWaiting) {
  pool workers(fixed(1));
  workers.pause();
  flow::graph graph;
  tbb::node<int> never(graph, workers, [](int) { FAIL(); });
  never.try_put(1);
  const std::jthread closer([&] {
    await([&] { return workers.stats().queued == 1; });
    workers.shutdown(shutdown_mode::cancel);
  });
  EXPECT_THROW(graph.wait_for_all(), task_cancelled);
}

TEST(FlowNode, ACancelledGraphDoesNotWaitForAPausedPool) {
  pool workers(fixed(1));
  workers.pause();
  flow::graph graph;
  tbb::node<int> never(graph, workers, [](int) { FAIL(); });
  never.try_put(1);
  const std::jthread user([&] {
    await([&] { return workers.stats().queued == 1; });
    graph.cancel();
  });
  graph.wait_for_all();
  EXPECT_EQ(workers.stats().cancelled, 1);
}

TEST(FlowNode, ABodyThatIsStoppedPassesNothingOn) {
  for (const bool by_graph : {true, false}) {
    pool workers(fixed(1));
    flow::graph graph;
    tbb::node<int, int> half(graph, workers, [&](int, const std::stop_token& stop) {
      by_graph ? graph.cancel() : workers.shutdown(shutdown_mode::cancel);
      await_stop(stop);
      return 0;
    });
    flow::function_node<int> next(graph, flow::serial, [](int) { ADD_FAILURE(); });
    flow::make_edge(half, next);
    half.try_put(1);
    EXPECT_EQ(error_of<task_cancelled>([&] { graph.wait_for_all(); }).empty(), by_graph);
  }
}

TEST(FlowNode, AResetRestoresItsBodyIfAsked) {
  pool workers(fixed(1));
  flow::graph graph;
  std::string counts;
  tbb::node<int, char> count(graph, workers, [next = '1'](int) mutable { return next++; });
  flow::function_node<char> keep(graph, flow::serial, [&](char digit) { counts += digit; });
  flow::make_edge(count, keep);
  for (const auto how : {flow::rf_reset_protocol, flow::rf_reset_protocol, flow::rf_reset_bodies}) {
    graph.reset(how);
    count.try_put(0);
    graph.wait_for_all();
  }
  EXPECT_EQ(counts, "121");
}

}  // namespace
}  // namespace flyball::test

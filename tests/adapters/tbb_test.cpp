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
  EXPECT_LT(calls, 5000);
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

}  // namespace
}  // namespace flyball::test

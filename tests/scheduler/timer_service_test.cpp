// Alarms that are set from many threads, and so lie in different stripes.
#include "scheduler/timer_service.hpp"

#include <functional>

#include "scheduler/pools.hpp"
#include "scheduler/scheduler.hpp"

namespace flyball::test {
namespace {

struct counting_alarm final : detail::alarm {
  void ring() noexcept override {
    if (on_ring) on_ring();
    ++rings;
  }
  void dropped() noexcept override { ++drops; }
  [[nodiscard]] bool ends_at_close() const override { return brings_work; }

  std::function<void()> on_ring;
  bool brings_work = false;
  std::atomic<int> rings{0};
  std::atomic<int> drops{0};
};

class TimerService : public testing::Test {
 protected:
  std::shared_ptr<counting_alarm> set_elsewhere(detail::clock::time_point when,
                                                std::function<void()> on_ring = {}) {
    auto one = std::make_shared<counting_alarm>();
    one->on_ring = std::move(on_ring);
    std::thread([&] { EXPECT_TRUE(timers.set(one, when)); }).join();
    return one;
  }

  pool workers{fixed(1)};
  detail::timer_service& timers = detail::scheduler_of(workers).timers();
  detail::clock::time_point start = detail::clock::now();
};

TEST_F(TimerService, RingsInTheOrderOfTimeAcrossStripes) {
  gate door;
  set_elsewhere(start, [&] { door.pass(); });
  door.await_arrivals(1);
  std::vector<int> order;
  std::shared_ptr<counting_alarm> last;
  for (const int place : {3, 0, 5, 1, 4, 2, 6}) {
    last = set_elsewhere(start + place * 1ns, [&, place] { order.push_back(place); });
  }
  door.open();
  await([&] { return last->rings == 1; });
  EXPECT_EQ(order, (std::vector{0, 1, 2, 3, 4, 5, 6}));
}

TEST_F(TimerService, AnyThreadMayBringAnAlarmForwardOrClearIt) {
  const auto sooner = set_elsewhere(start + 1h);
  const auto cleared = set_elsewhere(start + 1h);
  timers.clear(*cleared);
  EXPECT_TRUE(timers.set(sooner, start));
  await([&] { return sooner->rings == 1; });
  workers.shutdown();
  EXPECT_EQ(sooner->rings + sooner->drops, 1);
  EXPECT_EQ(cleared->rings + cleared->drops, 0);
}

TEST_F(TimerService, SleepsThroughNoAlarm) {
  std::vector<std::jthread> setters(3);
  for (std::jthread& setter : setters) {
    setter = std::jthread([&] {
      const auto one = std::make_shared<counting_alarm>();
      for (int round = 1; round <= 300; ++round) {
        timers.set(one, start + 1h);
        if (round % 2 == 0) timers.clear(*one);
        timers.set(one, detail::clock::now() + round % 3 * 10us);
        while (one->rings < round) std::this_thread::yield();
      }
    });
  }
}

TEST_F(TimerService, AShutdownRefusesOrDropsEachAlarm) {
  std::vector<std::vector<std::shared_ptr<counting_alarm>>> accepted(4);
  gate under_way;
  std::vector<std::jthread> setters;
  setters.reserve(accepted.size());
  for (std::size_t i = 0; i < accepted.size(); ++i) {
    setters.emplace_back([&, i] {
      for (;; std::this_thread::yield()) {
        const auto one = std::make_shared<counting_alarm>();
        one->brings_work = i % 2 == 0;
        if (!timers.set(one, start + 1h)) return;
        accepted[i].push_back(one);
        if (accepted[i].size() == 10) under_way.meet(1);
      }
    });
  }
  under_way.await_arrivals(4);
  workers.shutdown();
  setters.clear();
  for (const auto& of_one_thread : accepted) {
    for (const auto& one : of_one_thread) EXPECT_EQ(one->drops, 1);
  }
}

}  // namespace
}  // namespace flyball::test

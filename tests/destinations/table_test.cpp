#include <numeric>

#include "destinations/hosts.hpp"

namespace flyball::test {
namespace {

detail::table_options on_threads(std::size_t most, const destination_options& each = {}) {
  return {.each = each, .most_running = most};
}

TEST(DestinationTable, EachHostGetsItsOwnKneeBesideOneThatHangsAndOneThatRefuses) {
  constexpr seconds best = 20s;
  const std::vector<std::size_t> slots{1,  1,  2,  2,  3,  4,  5,  6,  8,
                                       10, 12, 15, 18, 22, 26, 30, 35, 40};
  for (unsigned seed = 1; seed <= 3; ++seed) {
    simulated_hosts web(on_threads(1024), {}, seed);
    web.hosts.push_back({.hangs = true});
    web.hosts.push_back(
        {.backend = web.add_backend(100), .service = 200us, .answer = outcome::overloaded});
    web.post(0, 3000);
    web.post(1, 3000);
    for (const std::size_t width : slots) {
      const seconds service = 40ms + 20ms * ((width + seed) % 6);
      web.hosts.push_back({.backend = web.add_backend(width), .service = service});
      web.post(web.hosts.size() - 1, width * best / service);
    }
    web.run(1.2 * best);
    EXPECT_LT(web.hosts[0].running, 1024 / 4);
    EXPECT_LT(web.hosts[1].ended, 1000);
    for (std::size_t i = 0; i < slots.size(); ++i) {
      const simulated_host& host = web.hosts[i + 2];
      EXPECT_GE(host.ended, slots[i] * best / host.service - 1) << slots[i];
      EXPECT_LT(host.inflation(), 2) << slots[i];
    }
  }
}

TEST(DestinationTable, HostsOnOneBottleneckDoNotOutbidEachOther) {
  constexpr seconds best = 30s;
  for (const std::size_t slots : {8, 40}) {
    for (const std::size_t count : {2, 5, 10, 20, 50, 1000}) {
      simulated_hosts web(on_threads(1024));
      web.hosts.resize(count, {.backend = web.add_backend(slots)});
      for (std::size_t i = 0; i < count; ++i) web.post(i, slots * best / 50ms / count);
      web.run();
      double latency = 0;
      for (const simulated_host& host : web.hosts) latency += host.inflation() / count;
      EXPECT_LT(latency, 2) << count << " on " << slots;
      EXPECT_LT(web.elapsed(), 1.25 * best) << count << " on " << slots;
    }
  }
}

TEST(DestinationTable, ThoseThatComputeShareTheCoresUntilTheyWait) {
  simulated_hosts web({.most_running = 1024, .cores = 4});
  web.hosts.resize(4, {.backend = web.add_backend(100), .service = 5ms, .computes = true});
  web.hosts[3].computes = false;
  for (std::size_t i = 0; i < 4; ++i) web.post(i, 20000);
  web.run(500ms);
  EXPECT_EQ(web.hosts[0].running + web.hosts[1].running + web.hosts[2].running, 4);
  EXPECT_GT(web.hosts[3].running, 50);
  web.hosts[0].hangs = true;
  web.hosts[1].computes = false;
  web.run(20s);
  EXPECT_EQ(web.hosts[1].ended, 20000);
  EXPECT_GT(web.hosts[2].ended, 1000);
}

TEST(FirstClimb, EndsThoughAnUnfairServiceShowsNoQueue) {
  for (const std::size_t slots : {2, 10, 100}) {
    detail::first_climb climb(100'000);
    while (!climb.knee()) {
      const std::size_t load = climb.load();
      ASSERT_LE(load, 8 * slots);
      climb.add_busy(seconds(50ms) * load / std::min(load, slots));
      climb.add(load, 50ms);
    }
    EXPECT_NEAR(*climb.knee(), slots, 0.3 * slots);
  }
}

TEST(DestinationTable, SlowTasksWidenBeforeAnyHasEnded) {
  simulated_hosts web(on_threads(1024));
  web.hosts.push_back({.backend = web.add_backend(100), .service = 30s});
  web.post(0, 1000);
  web.run(10s);
  EXPECT_GE(web.hosts[0].running, 100);
  web.run(200s);
  EXPECT_NEAR(web.hosts[0].running, 100, 40);
}

TEST(DestinationTable, ASlowOrFailedFirstTaskDoesNotEndTheClimb) {
  for (const outcome first : {outcome::success, outcome::failure}) {
    for (const seconds slow : {1.2s, 2.5s}) {
      simulated_hosts web(on_threads(1024));
      web.hosts.push_back({.backend = web.add_backend(50), .service = slow, .answer = first});
      web.post(0, 100'000);
      web.run(1ms);
      web.hosts[0].service = 50ms;
      if (first == outcome::failure) {
        web.hosts[0].answer = outcome::bad_item;
        web.run(slow + 200ms);
        web.hosts[0].answer = outcome::success;
      }
      web.run(10s);
      EXPECT_GT(web.hosts[0].ended, 4000) << slow.count();
    }
  }
}

TEST(DestinationTable, RatesHoldForEachAndForAllAndAreUsedUp) {
  simulated_hosts web(on_threads(1024, {.rate = {.starts = 40, .burst = 1}}),
                      {.starts = 100, .burst = 2});
  web.spread = 1;
  web.hosts.resize(4, {.backend = web.add_backend(1000), .service = 200ms});
  web.post(0, 10000);
  web.post(1, 10000, 2);
  web.run(60s);
  EXPECT_NEAR(web.hosts[0].starts.size(), 2400 - 35, 37);
  EXPECT_NEAR(web.hosts[1].starts.size(), 1200 - 17, 19);
  for (std::size_t i = 1; i < web.hosts[0].starts.size(); ++i)
    ASSERT_GT(web.hosts[0].starts[i] - web.hosts[0].starts[i - 1], 24.99ms);

  const auto drawn = [&] {
    return web.hosts[0].starts.size() + 2 * web.hosts[1].starts.size() +
           web.hosts[2].starts.size() + web.hosts[3].starts.size();
  };
  const std::size_t before = drawn();
  web.post(2, 10000);
  web.post(3, 10000);
  web.run(120s);
  EXPECT_NEAR(drawn() - before, 6000 - 88, 92);
  EXPECT_GT(web.hosts[3].starts.size(), 1000);
}

TEST(DestinationTable, KeepsToTheBoundForEach) {
  simulated_hosts web(on_threads(1024, {.max_limit = 6}));
  web.hosts.push_back({.backend = web.add_backend(100)});
  web.post(0, 2000);
  web.run();
  EXPECT_EQ(web.hosts[0].most_running, 6);
}

class DestinationMemory : public testing::Test {
 protected:
  // Returns whether it could start at once.
  bool visit(const std::string& key, seconds retry_after = 0s) {
    detail::destination_waiter one;
    table_.add(one, key, nullptr, now_ += 1us);
    const auto slot = table_.start(one, now_);
    if (!slot) {
      table_.remove(one, now_);
      return false;
    }
    table_.hold(*slot, retry_after, now_ += 1ms);
    table_.finish(*slot, retry_after > 0s ? outcome::overloaded : outcome::success, now_);
    return true;
  }

  detail::clock::time_point now_{1000s};
  detail::token_bucket overall_{{}, "rate"};
  detail::destination_table table_{on_threads(8), overall_};
};

TEST_F(DestinationMemory, KeepsManyRetryAfters) {
  for (int i = 0; i < 3000; ++i) ASSERT_TRUE(visit(std::to_string(i), 1min));
  for (int i = 0; i < 3000; ++i) ASSERT_FALSE(visit(std::to_string(i)));
}

TEST_F(DestinationMemory, ForgetsIdleKeysButNotARetryAfter) {
  ASSERT_TRUE(visit("held", 1h));
  for (int i = 0; i < 20000; ++i) ASSERT_TRUE(visit(std::to_string(i)));
  EXPECT_LT(table_.size(), 5000);
  now_ += 30min;
  EXPECT_FALSE(visit("held"));
  EXPECT_EQ(table_.size(), 1);
  now_ += 31min;
  EXPECT_TRUE(visit("held"));
}

}  // namespace
}  // namespace flyball::test

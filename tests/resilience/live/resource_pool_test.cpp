#include <flyball/resource_pool.hpp>

#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

// Can be neither copied nor moved.
class counted_link {
 public:
  explicit counted_link(std::atomic<int>& open) : open_(&open), open_with_it_(++open) {}
  counted_link(const counted_link&) = delete;
  counted_link(counted_link&&) = delete;
  counted_link& operator=(const counted_link&) = delete;
  counted_link& operator=(counted_link&&) = delete;
  ~counted_link() { --*open_; }

  [[nodiscard]] int open_with_it() const { return open_with_it_; }
  int uses = 0;

 private:
  std::atomic<int>* open_;
  int open_with_it_;
};

class ResourcePool : public testing::Test {
 protected:
  using links = resource_pool<counted_link>;

  resource_pool_options<counted_link> settings(std::size_t max_size, seconds timeout = 1h) {
    return {.open = [this] { return counted_link(open); },
            .max_size = max_size,
            .idle = {.min = timeout, .max = timeout}};
  }

  std::atomic<int> open = 0;
  pool workers{fixed(4)};
};

TEST_F(ResourcePool, LendsTheNewestAndStopsAtItsSize) {
  links some(workers, settings(2));
  auto first = some.acquire();
  auto second = some.acquire();
  second->uses = 7;
  EXPECT_FALSE(some.try_acquire_for(1ms));
  first.release();
  first = std::move(second);
  first.release();
  EXPECT_FALSE(first);
  EXPECT_EQ(some.acquire()->uses, 7);
  EXPECT_EQ(some.stats().opened, 2);
  EXPECT_EQ(some.stats().idle, 2);
}

TEST_F(ResourcePool, ClosesIdleOnesDownToItsMinimum) {
  auto options = settings(8, 5ms);
  options.min_size = 2;
  links some(workers, options);
  std::vector<links::lease> burst;
  while (auto one = some.try_acquire()) burst.push_back(std::move(*one));
  burst.clear();
  await([&] { return some.stats().expired == 6; });
  std::this_thread::sleep_for(20ms);
  EXPECT_EQ(open, 2);
  EXPECT_EQ(workers.stats().succeeded, 0);
}

TEST_F(ResourcePool, KeepsThemLongerAfterABump) {
  auto options = settings(1);
  options.idle = {.initial = 1ms, .min = 1ms, .max = 1h, .bump_threshold = 1h, .increase = 1h};
  links one(workers, options);
  one.acquire().release();
  await([&] { return open == 0; });
  one.acquire().release();
  std::this_thread::sleep_for(20ms);
  EXPECT_EQ(open, 1);
}

TEST_F(ResourcePool, DiscardsBrokenOnes) {
  auto options = settings(1);
  options.is_usable = [](counted_link& link) {
    if (link.uses == 2) boom();
    return link.uses == 0;
  };
  links one(workers, options);
  one.acquire().discard();
  EXPECT_EQ(error_of([&] {
              const auto held = one.acquire();
              boom();
            }),
            "boom");
  EXPECT_EQ(open, 0);
  one.acquire()->uses = 1;
  EXPECT_EQ(std::exchange(one.acquire()->uses, 2), 0);
  EXPECT_EQ(error_of([&] { return one.acquire(); }), "boom");
  EXPECT_EQ(one.stats().discarded, 4);
  EXPECT_TRUE(one.try_acquire());
}

TEST_F(ResourcePool, ServesWaitersInOrderAlsoWhenOpeningFails) {
  gate door;
  int opens = 0;
  const auto fails_first = [&] {
    if (opens++ > 0) return std::vector<int>();
    door.pass();
    boom();
  };
  resource_pool<std::vector<int>> one(workers, {.open = fails_first, .max_size = 1});
  workers.post([&] { one.acquire().release(); });
  door.await_arrivals(1);
  for (int i = 1; i <= 3; ++i) {
    workers.post([&one, i] { one.acquire()->push_back(i); });
    await([&] { return std::cmp_equal(one.stats().waiting, i); });
  }
  door.open();
  EXPECT_EQ(error_of([&] { workers.wait(); }), "boom");
  EXPECT_EQ(*one.acquire(), (std::vector{1, 2, 3}));
}

TEST_F(ResourcePool, LeasesMayOutliveItAndItMayOutliveTheThreads) {
  auto threads = std::make_unique<pool>();
  auto some = std::make_unique<links>(*threads, settings(2));
  auto kept = some->acquire();
  some->acquire().release();
  threads.reset();
  some->acquire().release();
  some.reset();
  EXPECT_EQ(open, 1);
  kept.release();
  EXPECT_EQ(open, 0);
}

TEST_F(ResourcePool, NeverHasTooManyOpenOrLendsOneTwice) {
  {
    links some(workers, settings(3, 20us));
    workers.for_each(std::views::iota(0, 5000), [&](int i) {
      auto held = i % 3 == 0 ? some.try_acquire_for(10us) : some.acquire();
      if (!held) return;
      EXPECT_LE((*held)->open_with_it(), 3);
      EXPECT_EQ(++(*held)->uses, 1);
      std::this_thread::yield();
      --(*held)->uses;
      i % 7 == 0 ? held->discard() : held->release();
      if (i % 5 == 0) std::this_thread::sleep_for(100us);
    });
  }
  EXPECT_EQ(open, 0);
}

TEST_F(ResourcePool, RefusesBadOptions) {
  EXPECT_THROW(links(workers, {}), std::invalid_argument);
  EXPECT_THROW(links(workers, settings(0)), std::invalid_argument);
  EXPECT_THROW(links(workers, settings(1, -1s)), std::invalid_argument);
}

}  // namespace
}  // namespace flyball::test

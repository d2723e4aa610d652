// How for_each stops at an error, and how far it reads ahead.
#include <list>
#include <ranges>

#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

// A single pass over the numbers below `end`.
struct generator {
  struct iterator {
    using value_type = int;
    using difference_type = std::ptrdiff_t;
    generator* owner;

    int operator*() const { return owner->read; }
    iterator& operator++() {
      ++owner->read;
      return *this;
    }
    void operator++(int) { ++*this; }
    bool operator==(std::default_sentinel_t) const { return owner->read >= owner->count; }
  };
  iterator begin() { return {this}; }
  static std::default_sentinel_t end() { return {}; }

  int count;
  std::atomic<int> read{0};
};

TEST(Loops, CanStopAtTheFirstErrorOnAnyRange) {
  const auto check = [](auto&& items) {
    pool workers(fixed(2));
    gate second_runs;
    std::atomic<int> ran{0};
    const auto body = [&](int, const std::stop_token& stop) {
      if (++ran == 1) {
        second_runs.await_arrivals(1);
        boom();
      }
      second_runs.meet(1);
      await_stop(stop);
    };
    EXPECT_EQ(error_of([&] { workers.for_each(items, body, {.stop_at_first_error = true}); }),
              "boom");
    EXPECT_EQ(ran, 2);
    workers.wait();
  };
  check(std::views::iota(0, 1'000'000'000));
  check(std::list<int>(200'000));
  check(generator{.count = 1'000'000'000});
}

TEST(Loops, ReadAGeneratorOnlyALittleAheadOfTheWorkers) {
  pool workers(fixed(2));
  generator items{.count = 20'000};
  gate door;
  const std::jthread opener([&] {
    door.await_arrivals(2);
    std::this_thread::sleep_for(20ms);
    EXPECT_LE(items.read, 8);
    door.open();
  });
  std::atomic<int> ran{0};
  workers.for_each(items, [&](int) { door.pass(), ++ran; });
  EXPECT_EQ(ran, 20'000);
}

TEST(Loops, OverGeneratorsNestOnOneThreadAndAcrossPools) {
  pool one(fixed(1));
  pool other(fixed(1));
  std::atomic<int> ran{0};
  const auto innermost = [&](int) { one.for_each(generator{.count = 10}, [&](int) { ++ran; }); };
  one.for_each(generator{.count = 10}, [&](int) {
    one.for_each(generator{.count = 10}, innermost);
    other.for_each(generator{.count = 10}, innermost);
  });
  EXPECT_EQ(ran, 2000);
}

}  // namespace
}  // namespace flyball::test

// A program of its own, as it replaces operator new to count each thread's calls and refuse them.
#include <cstdlib>
#include <new>

#include "scheduler/pools.hpp"

namespace {

struct allocations {
  static inline thread_local long made = 0;
  static inline std::atomic<bool> refused{false};
};

}  // namespace

// NOLINTBEGIN(*-no-malloc,*-owning-memory)
void* operator new(std::size_t bytes) {
  ++allocations::made;
  void* const block = allocations::refused ? nullptr : std::malloc(bytes);
  if (block == nullptr) throw std::bad_alloc();
  return block;
}
void operator delete(void* block) noexcept { std::free(block); }
void operator delete(void* block, std::size_t /*bytes*/) noexcept { std::free(block); }
// NOLINTEND(*-no-malloc,*-owning-memory)

namespace flyball::test {
namespace {

int through_groups(pool& workers, int n) {
  if (n < 2) return n;
  std::array<int, 2> parts{};
  task_group group(workers);
  for (const int i : {0, 1})
    group.post([&, n, i] { parts[i] = through_groups(workers, n - 1 - i); });
  group.wait();
  return parts[0] + parts[1];
}

int through_futures(pool& workers, int n) {
  if (n < 2) return n;
  auto first = workers.submit([&workers, n] { return through_futures(workers, n - 1); });
  auto second = workers.submit([&workers, n] { return through_futures(workers, n - 2); });
  return first.get() + second.get();
}

TEST(Allocation, NoneForAChildThatItsParentRuns) {
  pool workers(fixed(1));
  for (const auto fibonacci : {through_groups, through_futures}) {
    workers.post([&] {
      fibonacci(workers, 18);
      const long before = allocations::made;
      EXPECT_EQ(fibonacci(workers, 18), 2584);
      EXPECT_EQ(allocations::made, before);
    });
    workers.wait();
  }
}

TEST(Allocation, ATaskThatRunsOutOfMemorySaysSoToItsWaiter) {
  const auto exhaust = [] {
    allocations::refused = true;
    return std::make_unique<int>();
  };
  int errors = 0;
  pool workers(fixed(1));
  workers.post([&] {
    task_group group(workers);
    group.post(exhaust);
    auto result = workers.submit(exhaust);
    try {
      group.wait();
    } catch (const std::bad_alloc&) {
      ++errors;
    }
    try {
      result.get();
    } catch (const std::bad_alloc&) {
      ++errors;
    }
    allocations::refused = false;
  });
  EXPECT_THROW(workers.wait(), std::bad_alloc);
  EXPECT_EQ(errors, 2);
}

}  // namespace
}  // namespace flyball::test

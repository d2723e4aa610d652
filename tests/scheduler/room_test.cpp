// The bound from memory and open files: in virtual time under the fastest growth, and in live
// pools.
#include "scheduler/room.hpp"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/resource.h>

#include <cstring>
#include <deque>

#include <flyball/per_worker.hpp>

#include "scheduler/pools.hpp"
#include "support/files.hpp"

namespace flyball::test {
namespace {

constexpr double mib = 1 << 20;

// A process with a backlog, whose limit goes from n to 2n + 4 whenever it may. Sizes are in MiB.
struct greedy_process {
  double capacity = 2048;
  double table = 10;
  double per_task = 0;
  double per_thread = 0;  // kept until the thread retires
  seconds duration = 10ms;
  seconds allocates_after = 0ms;
  std::size_t least = 1;
  std::size_t most = 1024;

  std::size_t limit = 2;
  double highest_use = 0;
  int readings = 0;
  std::vector<std::string> warnings{};

  void run(seconds time) {
    gauge.read_with([this] {
      ++readings;
      const double peak = highest_use > std::exchange(record, highest_use) ? highest_use : use();
      return detail::machine_reader::readings{detail::usage{
          .used = use() * mib, .peak = peak * mib, .spare = (capacity - use()) * mib}};
    });
    for (const seconds end = now + time; now < end;) step();
  }

  [[nodiscard]] double use() const {
    const auto holding = std::ranges::upper_bound(started, now - allocates_after) - started.begin();
    return table + per_task * holding + per_thread * threads;
  }

  void step() {
    constexpr seconds tick = 2ms;
    now += tick;
    highest_use = std::max(highest_use, use());
    observation seen{.elapsed = tick, .busy = tick * started.size()};
    for (; !started.empty() && now - started.front() >= duration; started.pop_front())
      ++seen.succeeded;
    while (started.size() < limit) started.push_back(now);
    if (threads <= started.size()) all_busy_at = now;
    if (threads < started.size() || now - all_busy_at > 2s) threads = started.size();

    const bool rises = now - rose_at >= std::min<seconds>(duration, 1s);
    if (rises) rose_at = now;
    const std::size_t wanted = std::min(rises ? 2 * limit + 4 : limit, most);
    const detail::headcount present{.running = started.size(), .threads = threads};
    limit = std::min(wanted, gauge.bound(seen, present, least, limit, wanted));
  }

  seconds now{0};
  seconds rose_at{0};
  seconds all_busy_at{0};
  std::deque<seconds> started{};
  std::size_t threads = 0;
  double record = 0;
  detail::room_gauge gauge{[this](std::string_view text) { warnings.emplace_back(text); }};
};

TEST(Room, UsesMostOfTheRoomAndNeverRunsOut) {
  for (const seconds duration : {10ms, 300ms, 5000ms}) {
    for (const double size : {3, 64, 300, 800}) {
      for (const double kept : {0.0, 0.5, 1.0}) {
        SCOPED_TRACE(testing::Message() << duration.count() << " s, " << size << ", " << kept);
        greedy_process process{.per_task = size * (1 - kept),
                               .per_thread = size * kept,
                               .duration = duration,
                               .allocates_after = std::min<seconds>(duration / 2, 800ms)};
        process.run(20s + 10 * duration);
        EXPECT_LE(process.highest_use, 0.92 * process.capacity);
        EXPECT_GE(process.limit * size, 0.6 * process.capacity);
        ASSERT_EQ(process.warnings.size(), 1);
        EXPECT_TRUE(contains(process.warnings.front(), "short of memory"));
      }
    }
  }
}

TEST(Room, ATableDoesNotPinSmallTasks) {
  for (const double table : {900, 1300, 1700, 1950}) {
    for (const seconds loaded_at : {0ms, 3000ms}) {
      SCOPED_TRACE(testing::Message() << table << " at " << loaded_at.count());
      greedy_process process{.per_task = 0.1, .most = 2};
      process.run(loaded_at);
      process.table = table;
      process.most = 200;
      process.run(10s);
      EXPECT_EQ(process.limit, 200);
      EXPECT_TRUE(process.warnings.empty());
    }
  }
}

TEST(Room, LargeTasksShareWhatATableLeaves) {
  greedy_process process{.table = 1400, .per_task = 32};
  process.run(20s);
  EXPECT_GE(process.limit, 12);
  EXPECT_LT(process.highest_use, process.capacity);
}

TEST(Room, FollowsTheRoomAndTheTasksBothWays) {
  greedy_process process{.per_task = 64, .least = 3};
  process.run(5s);
  process.capacity = 1700;
  process.run(5s);
  EXPECT_LE(process.use(), 0.9 * process.capacity);
  process.capacity = 100;
  process.run(5s);
  EXPECT_EQ(process.limit, 3);
  process.capacity = 2048;
  process.per_task = 1;
  process.run(15s);
  EXPECT_EQ(process.limit, 1024);
}

TEST(Room, ATableThatReplacesLargeTasksIsFoundOut) {
  greedy_process process{.per_task = 64, .most = 100};
  process.run(5s);
  process.table += process.per_task * process.limit;
  process.per_task = 0;
  process.run(90s);
  EXPECT_EQ(process.limit, 100);
}

TEST(Room, IdleThreadsAreNotTakenForATable) {
  greedy_process process{.per_thread = 32};
  process.run(5s);
  const std::size_t full = process.limit;
  process.most = 5;
  process.run(200ms);
  process.most = 1024;
  process.run(10s);
  EXPECT_LE(process.highest_use, 0.9 * process.capacity);
  EXPECT_GE(process.limit, full - 1);
}

TEST(Room, DoesNotWarnOfAWaitForTheFirstMeasurement) {
  greedy_process process{.per_task = 64, .duration = 3s, .allocates_after = 10ms, .most = 20};
  process.run(20s);
  EXPECT_EQ(process.limit, 20);
  EXPECT_TRUE(process.warnings.empty());
}

TEST(Room, ReadsRarelyUnlessTheLimitRises) {
  greedy_process calm{.most = 2};
  calm.run(900ms);
  EXPECT_EQ(calm.readings, 0);
  calm.run(10s);
  EXPECT_LE(calm.readings, 11);
}

// Posts tasks until the pool has warned, and returns the warning.
template <class Task>
std::string run_until_held_back(const Task& task,
                                const std::optional<std::filesystem::path>& root = "/") {
  std::string warning;
  std::atomic<bool> done{false};
  pool workers({.queue_capacity = 100, .on_warning = [&](std::string_view text) {
                  warning += text;
                  done = true;
                }});
  detail::set_room_root(workers, root);
  while (!done && workers.stats().failed == 0) static_cast<void>(workers.try_post_for(5ms, task));
  workers.wait();
  workers.shutdown();
  return warning;
}

void hold_block(std::size_t bytes, bool touch) {
  void* block = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (block == MAP_FAILED) throw std::bad_alloc();
  if (touch) std::memset(block, 1, bytes);
  // Long enough that memory runs out before the processors do, which touching it keeps busy.
  std::this_thread::sleep_for(touch ? 400ms : 10ms);
  munmap(block, bytes);
}

using RoomInACgroup = scratch;

TEST_F(RoomInACgroup, StaysWithinMemoryHigh) {
  constexpr int blocks = 12;
  constexpr std::size_t block = 16 << 20;
  std::filesystem::create_directories(folder() / "proc/self");
  std::filesystem::create_symlink("/proc/self/status", folder() / "proc/self/status");
  write("proc/self/mountinfo", "1 1 0:1 / /cg rw - cgroup2 cgroup2 rw\n");
  write("proc/self/cgroup", "0::/\n");
  const double before = detail::machine_reader().read().front().value().used;
  write("cg/memory.high", std::to_string(before + blocks * block));
  std::atomic<int> holding{0};
  const auto task = [&] {
    EXPECT_LE(++holding, std::max<int>(blocks, detail::usable_cores()));
    hold_block(block, true);
    --holding;
  };
  EXPECT_TRUE(contains(run_until_held_back(task, folder()), "short of memory"));
}

// The sanitizers map terabytes, and open files of their own.
#if !defined(__SANITIZE_THREAD__) && !defined(__SANITIZE_ADDRESS__)
template <class Task>
[[noreturn]] void run_under_limit(int resource, rlim_t most, const Task& task) {
  alarm(250);  // a child does not inherit the watchdog
  const rlimit limit{most, most};
  setrlimit(resource, &limit);
  // On any machine, start from few.
  detail::bind_this_thread({detail::allowed_processors().at(0)});
  std::cerr << run_until_held_back(task);
  _exit(0);
}

std::array<detail::descriptor, 4> four_files() {
  std::array<detail::descriptor, 4> files;
  for (auto& file : files) file = detail::descriptor("/dev/null", O_RDONLY);
  return files;
}

TEST(RoomDeathTest, TasksOf64MiBAllSucceedIn2GiB) {
  const auto task = [] { hold_block(64 << 20, false); };
  EXPECT_EXIT(run_under_limit(RLIMIT_DATA, rlim_t{2} << 30, task), testing::ExitedWithCode(0),
              "^short of data segment");
  EXPECT_EXIT(run_under_limit(RLIMIT_AS, rlim_t{2} << 30, task), testing::ExitedWithCode(0),
              "^short of address space");
}

TEST(RoomDeathTest, TasksAndWorkersThatHoldFilesAllSucceedWith256) {
  const auto per_task = [] {
    const auto files = four_files();
    std::this_thread::sleep_for(10ms);
  };
  EXPECT_EXIT(run_under_limit(RLIMIT_NOFILE, 256, per_task), testing::ExitedWithCode(0),
              "^short of open files");
  per_worker<decltype(four_files())> files(four_files);
  const auto per_thread = [&] {
    static_cast<void>(files.get());
    std::this_thread::sleep_for(10ms);
  };
  EXPECT_EXIT(run_under_limit(RLIMIT_NOFILE, 256, per_thread), testing::ExitedWithCode(0),
              "^short of open files");
}
#endif

}  // namespace
}  // namespace flyball::test

// The pool and the operating system: quotas, refused threads, idleness, fork and exit.
#include <pthread.h>
#include <sys/wait.h>

#include <cstdio>
#include <cstdlib>
#include <memory>

#include "scheduler/pools.hpp"
#include "scheduler/topology.hpp"

namespace flyball::test {
namespace {

using Cgroup = scratch;

TEST_F(Cgroup, P9_Version2) {
  write("proc/self/mountinfo", "30 20 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n");
  write("proc/self/cgroup", "0::/parent/child\n");
  const std::size_t allowed = detail::allowed_processors().size();
  const auto quota_with = [this](const std::string& text) {
    write("sys/fs/cgroup/parent/child/cpu.max", text);
    return detail::cpu_quota(folder());
  };
  EXPECT_EQ(quota_with("150000 100000\n"), 1.5);
  EXPECT_EQ(detail::usable_cores(folder()), std::min<std::size_t>(2, allowed));
  for (const char* none : {"max 100000\n", "garbage", "", "5 0", "-1 100000"}) {
    EXPECT_EQ(quota_with(none), std::nullopt);
    EXPECT_EQ(detail::usable_cores(folder()), allowed);
  }
  write("sys/fs/cgroup/parent/cpu.max", "50000 100000\n");
  EXPECT_EQ(quota_with("400000 100000\n"), 0.5);
  EXPECT_EQ(detail::usable_cores(folder()), 1);
}

TEST_F(Cgroup, P9_Version1InAContainer) {
  write("proc/self/mountinfo",
        "31 20 0:27 /docker/abc /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
        "32 20 0:28 /docker/abc /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n");
  write("proc/self/cgroup", "5:cpuset:/other\n4:cpu,cpuacct:/docker/abc/job\n");
  for (const std::string group : {"", "job/"}) {
    write("sys/fs/cgroup/cpu,cpuacct/" + group + "cpu.cfs_period_us", "100000\n");
    write("sys/fs/cgroup/cpu,cpuacct/" + group + "cpu.cfs_quota_us", "-1\n");
  }
  EXPECT_EQ(detail::cpu_quota(folder()), std::nullopt);
  write("sys/fs/cgroup/cpu,cpuacct/job/cpu.cfs_quota_us", "300000\n");
  EXPECT_EQ(detail::cpu_quota(folder()), 3);
  write("sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "150000\n");
  EXPECT_EQ(detail::cpu_quota(folder()), 1.5);
}

TEST(System, P9_StartsAtTheAllowedProcessors) {
  EXPECT_EQ(pool().stats().limit, detail::usable_cores());
  std::jthread([] {
    detail::bind_this_thread({detail::allowed_processors().at(0)});
    EXPECT_EQ(pool().stats().limit, 1);
  }).join();
}

// No address space holds a stack of the size that `refuse` asks for.
void refuse_threads(bool refuse) {
  pthread_attr_t attributes{};
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, std::size_t{1} << (refuse ? 60U : 23U));
  pthread_setattr_default_np(&attributes);
  pthread_attr_destroy(&attributes);
}

TEST(System, P8_CarriesOnWithTheThreadsItHas) {
  std::string warning;
  options settings = fixed(8);
  settings.on_warning = [&](std::string_view text) { warning = text; };
  pool workers(settings);
  gate door;
  occupy(workers, door, 2);
  refuse_threads(true);
  for (int i = 0; i < 100; ++i) workers.post([] { std::this_thread::sleep_for(100us); });
  door.open();
  workers.shutdown();
  refuse_threads(false);
  EXPECT_EQ(workers.stats().succeeded, 102);
  EXPECT_TRUE(contains(warning, "carrying on with"));
}

TEST(System, P8_RefusesATaskThatNoThreadCouldRun) {
  pool workers;
  refuse_threads(true);
  const std::string error = error_of<std::system_error>([&] { workers.post(boom); });
  refuse_threads(false);
  EXPECT_TRUE(contains(error, "cannot start a thread"));
  EXPECT_EQ(workers.submit([] { return 1; }).get(), 1);
  workers.wait();
  EXPECT_EQ(workers.stats().failed, 0);
}

// How often the threads with this name have gone to sleep.
long sleeps_of(const std::string& name) {
  long total = 0;
  for (const auto& thread : std::filesystem::directory_iterator("/proc/self/task")) {
    std::ifstream status(thread.path() / "status");
    std::string key;
    std::string value;
    if (!(status >> key >> value) || !value.starts_with(name)) continue;
    while (status >> key && key != "voluntary_ctxt_switches:") {
    }
    if (long count = 0; status >> count) total += count;
  }
  return total;
}

TEST(System, P10_ComesToCompleteRest) {
  pool workers({.name = "resting", .idle = {.initial = 10ms, .min = 10ms}});
  workers.for_each(std::vector<int>(200), [](int) { std::this_thread::sleep_for(1ms); });
  std::mutex asleep;
  const auto rests = [] {
    const long before = sleeps_of("resting");
    std::this_thread::sleep_for(600ms);
    return before > 0 && sleeps_of("resting") == before;
  };
  await(rests);
  workers.resize(2, 8);
  const std::lock_guard hold(asleep);
  workers.post([&asleep] { const std::lock_guard wait(asleep); });
  await(rests);
  EXPECT_EQ(workers.stats().running, 1);
}

// ThreadSanitizer cannot start threads after a fork. AddressSanitizer's allocator, unlike the C
// library's, stays locked in the child if another thread was in it.
#if !defined(__SANITIZE_THREAD__) && !defined(__SANITIZE_ADDRESS__)
TEST(System, P12_AForkedChildGetsAnErrorAndCanStartAfresh) {
  auto workers = std::make_unique<pool>();
  workers->submit([] {}).get();
  workers->wait();
  const pid_t child = fork();
  if (child == 0) {
    const bool refused = !error_of<std::logic_error>([&] { workers->post([] {}); }).empty() &&
                         !error_of<std::logic_error>([&] { workers->wait(); }).empty();
    workers.reset();
    _exit(refused ? pool().submit([] { return 42; }).get() : 1);
  }
  int status = 0;
  waitpid(child, &status, 0);
  EXPECT_EQ(WEXITSTATUS(status), 42);
  EXPECT_EQ(workers->submit([] { return 1; }).get(), 1);
}
#endif

// NOLINTBEGIN(concurrency-mt-unsafe): exit is what is being tested
[[noreturn]] void exit_with_static_pool(bool from_task) {
  static pool workers(fixed(1));
  static gate door;
  workers.post([from_task] {
    door.pass();
    if (from_task) std::exit(3);
  });
  workers.post([] { static_cast<void>(std::fputs("drained", stderr)); });
  door.open();
  if (from_task) std::this_thread::sleep_for(1h);
  std::exit(0);
}
// NOLINTEND(concurrency-mt-unsafe)

TEST(SystemDeathTest, P12_ExitsCleanly) {
  EXPECT_EXIT(exit_with_static_pool(false), testing::ExitedWithCode(0), "drained");
  EXPECT_EXIT(exit_with_static_pool(true), testing::ExitedWithCode(3), "drained");
}

}  // namespace
}  // namespace flyball::test

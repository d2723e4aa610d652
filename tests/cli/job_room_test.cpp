#include "xargs/job_room.hpp"

#include "scheduler/fake_machine.hpp"

namespace flyball::test {
namespace {

constexpr double mebibyte = 1 << 20;

using JobRoom = fake_machine;

TEST_F(JobRoom, JobsFitByWhatRunningOnesTakeOrEndedOnesTook) {
  leave_free(1000);
  xargs::memory_gauge gauge(folder());
  leave_free(800);
  EXPECT_EQ(gauge.jobs_that_fit(2, 0), 8);
  EXPECT_EQ(gauge.jobs_that_fit(2, 400 * mebibyte), 2);
  leave_free(50);
  EXPECT_LT(gauge.jobs_that_fit(8, 0), 8);
  EXPECT_EQ(gauge.jobs_that_fit(1, 1e12), 1);
}

TEST_F(JobRoom, ACgroupBoundsMemoryAndProcesses) {
  leave_free(100'000);
  join_cgroup();
  write("cg/memory.max", "max");
  write("cg/job/memory.max", std::to_string(600 << 20));
  write("cg/job/memory.current", std::to_string(300 << 20));
  write("cg/job/memory.stat", "anon 1\ninactive_file " + std::to_string(200 << 20));
  EXPECT_EQ(xargs::memory_gauge(folder()).jobs_that_fit(0, 100 * mebibyte), 4);
  write("cg/pids.max", "66");
  write("cg/pids.current", "10");
  EXPECT_EQ(xargs::room_for_jobs(folder()), 10);
}

TEST_F(JobRoom, UnknownMemorySetsNoBound) {
  EXPECT_EQ(xargs::memory_gauge(folder()).jobs_that_fit(1, 1), std::nullopt);
}

}  // namespace
}  // namespace flyball::test

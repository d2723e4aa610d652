#include "scheduler/machine.hpp"

#include <fcntl.h>

#include "scheduler/fake_machine.hpp"
#include "support/files.hpp"

namespace flyball::test {
namespace {

using Machine = fake_machine;

TEST_F(Machine, CountsMemoryHighAndTakesTheFileCacheAsFree) {
  join_cgroup();
  write("cg/job/memory.max", "900\n");
  write("cg/job/memory.high", "600\n");
  write("cg/job/memory.current", "500\n");
  write("cg/job/memory.stat", "inactive_file 100\nactive_file 50\n");
  const detail::machine_reader reader(folder());
  EXPECT_EQ(reader.spare_memory(), 250);
  EXPECT_EQ(reader.spare_memory(400), 200);
  for (const char* none : {"max\n", "", "nan", "-5", "garbage"}) {
    write("cg/job/memory.high", none);
    EXPECT_EQ(reader.spare_memory(), 550);
  }
  write("cg/job/memory.current", "5000\n");
  EXPECT_EQ(reader.spare_memory(), 0);
}

TEST_F(Machine, ReadsVersion1ThroughEscapedPaths) {
  write("proc/self/mountinfo", R"(1 1 0:1 /a\134b /c\040g\9 rw - cgroup cgroup rw,memory)");
  write("proc/self/cgroup", "4:memory:/a\\b/job\n");
  write("c g\\9/memory.limit_in_bytes", "9223372036854771712\n");
  EXPECT_EQ(detail::machine_reader(folder()).spare_memory(), std::nullopt);
  write("c g\\9/job/memory.limit_in_bytes", "1000\n");
  write("c g\\9/job/memory.usage_in_bytes", "700\n");
  write("c g\\9/job/memory.stat", "inactive_file 1\ntotal_inactive_file 200\n");
  EXPECT_EQ(detail::machine_reader(folder()).spare_memory(), 500);
}

TEST_F(Machine, SeesAPeakBetweenReadingsOnce) {
  leave_free(1000);
  detail::machine_reader reader(folder());
  write("proc/self/status", "VmHWM:\t 90 kB\nVmRSS:\t 30 kB\nRssFile:\t 10 kB\n");
  const detail::usage first = reader.read().front().value();
  EXPECT_EQ(first.used, 20 * 1024);
  EXPECT_EQ(first.peak, 80 * 1024);
  EXPECT_EQ(reader.read().front().value().peak, 20 * 1024);
}

TEST_F(Machine, CountsOpenFiles) {
  detail::machine_reader reader(folder());
  const double before = reader.read().back().value().used;
  const detail::descriptor file("/dev/null", O_RDONLY);
  EXPECT_EQ(reader.read().back().value().used, before + 1);
}

}  // namespace
}  // namespace flyball::test

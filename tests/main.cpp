// GoogleTest with a watchdog: a test that hangs is killed by SIGALRM.
#include <pthread.h>
#include <unistd.h>

#include <gtest/gtest.h>

namespace {

void wind_watchdog() { alarm(300); }

class watchdog : public testing::EmptyTestEventListener {
  void OnTestStart(const testing::TestInfo& /*test*/) override { wind_watchdog(); }
};

}  // namespace

int main(int argc, char** argv) {
  testing::InitGoogleTest(&argc, argv);
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  testing::UnitTest::GetInstance()->listeners().Append(new watchdog);
  // A child inherits no alarm, and one that hangs keeps CTest waiting for the end of the output.
  pthread_atfork(nullptr, nullptr, wind_watchdog);
  return RUN_ALL_TESTS();
}

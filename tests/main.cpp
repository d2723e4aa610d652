// GoogleTest with a watchdog: a test that hangs is killed by SIGALRM.
#include <unistd.h>

#include <gtest/gtest.h>

namespace {

class watchdog : public testing::EmptyTestEventListener {
  void OnTestStart(const testing::TestInfo& /*test*/) override { alarm(300); }
};

}  // namespace

int main(int argc, char** argv) {
  testing::InitGoogleTest(&argc, argv);
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  testing::UnitTest::GetInstance()->listeners().Append(new watchdog);
  return RUN_ALL_TESTS();
}

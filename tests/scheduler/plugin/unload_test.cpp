#include <dlfcn.h>

#include <gtest/gtest.h>

namespace {

TEST(Plugin, ItsPoolDrainsWhileItIsUnloaded) {
  int done = 0;
  for (int round = 1; round <= 3; ++round) {
    void* const plugin = dlopen(FLYBALL_PLUGIN, RTLD_NOW);
    ASSERT_NE(plugin, nullptr);
    reinterpret_cast<void (*)(int*)>(dlsym(plugin, "begin_work"))(&done);
    dlclose(plugin);
    EXPECT_EQ(done, round);
  }
}

}  // namespace

#include "support/files.hpp"

#include <sys/stat.h>
#include <sys/syscall.h>

#include <flyball/pool.hpp>

#include "helpers.hpp"

namespace flyball::test {
namespace {

namespace fs = std::filesystem;

std::atomic<int> folders_synced = 0;

using ReplacedFile = scratch;

TEST_F(ReplacedFile, StaysBehindItsLinksEvenIfItIsNew) {
  fs::create_directory(folder() / "volume");
  fs::create_symlink("state", folder() / "volume/near");
  fs::create_symlink("volume/near", folder() / "far");
  for (const std::string text : {"one", "two"}) {
    detail::replace_file(folder() / "far", text);
    EXPECT_EQ(detail::read_text_file(folder() / "volume/state", 10), text);
  }
  EXPECT_TRUE(fs::is_symlink(folder() / "far"));
  fs::create_symlink("loop", folder() / "loop");
  EXPECT_TRUE(contains(error_of([&] { detail::replace_file(folder() / "loop", ""); }), "loop"));
}

TEST_F(ReplacedFile, KeepsItsModeAndHasItsFolderSynced) {
  const fs::path file = write(std::string(255, 'n'), "old");
  fs::permissions(file, fs::perms{0640});
  const int before = folders_synced;
  detail::replace_file(file, "new");
  EXPECT_EQ(fs::status(file).permissions(), fs::perms{0640});
  EXPECT_EQ(folders_synced, before + 1);
}

TEST_F(ReplacedFile, HasManyWritersAndNoDraftStaysBehind) {
  {
    std::array<std::jthread, 4> writers;
    for (auto& one : writers) {
      one = std::jthread([&] {
        for (int i = 0; i < 20; ++i) EXPECT_NO_THROW(detail::replace_file(folder() / "f", "text"));
      });
    }
  }
  EXPECT_EQ(std::distance(fs::directory_iterator(folder()), {}), 1);
}

TEST_F(ReplacedFile, MustBeARegularFile) {
  const fs::path pipe = folder() / "pipe";
  ASSERT_EQ(mkfifo(pipe.c_str(), 0600), 0);
  EXPECT_TRUE(contains(error_of([&] { detail::replace_file(pipe, ""); }), "not a regular file"));
  EXPECT_TRUE(contains(error_of([&] { detail::require_replaceable(folder()); }), "not a regular"));
  std::string warning;
  const pool cold(
      {.state_file = pipe, .on_warning = [&](std::string_view text) { warning = text; }});
  EXPECT_TRUE(contains(warning, "not a regular file"));
  EXPECT_TRUE(fs::is_fifo(pipe));
}

}  // namespace
}  // namespace flyball::test

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): the C library's is reserved
extern "C" int fsync(int file) {
  struct stat about{};
  if (fstat(file, &about) == 0 && S_ISDIR(about.st_mode)) ++flyball::test::folders_synced;
  return static_cast<int>(syscall(SYS_fsync, file));
}

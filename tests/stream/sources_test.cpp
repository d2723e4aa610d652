#include <sys/stat.h>

#include <sstream>

#include "scheduler/pools.hpp"
#include "support/text.hpp"

namespace flyball::test {
namespace {

using namespace std::string_literals;
using words = std::vector<std::string>;

words all_of(lines input) {
  words got;
  from(std::move(input)).run([&](std::string line) { got.push_back(std::move(line)); });
  return got;
}

using Lines = scratch;

TEST_F(Lines, ReadAlikeHoweverTheFileWasSaved) {
  for (const std::string& saved : {"a\né\n"s, "a\r\né"s, "\xEF\xBB\xBF\na\n \t\r\né\n\n"s,
                                   "\xFF\xFE"
                                   "a\0\r\0\n\0\xE9\0"s,
                                   "\xFE\xFF\0a\0\n\0\xE9"s, "a\0\n\0\xE9\0"s}) {
    EXPECT_EQ(all_of(lines(write("in", saved))), (words{"a", "é"})) << saved;
    std::istringstream text(saved);
    EXPECT_EQ(all_of(lines(text)), (words{"a", "é"})) << saved;
  }
}

TEST_F(Lines, KeepOtherBytesAndOptionallyBlanks) {
  EXPECT_EQ(all_of(lines(write("in", " \xFF \n\nx\n"), {.skip_blank = false})),
            (words{" \xFF ", "", "x"}));
  EXPECT_EQ(all_of(lines(write("in", "a\0\n\r\0\0b"s), {.nul_separated = true})),
            (words{"a", "\n\r", "", "b"}));
  EXPECT_EQ(all_of(lines(write("in", ""))), words());
}

TEST_F(Lines, DecodeUtf16ThatArrivesAByteAtATime) {
  detail::text_decoder decoder;
  std::string text;
  for (const char byte : "\xFF\xFEx\0\x3D\xD8\x00\xDE"s) text += decoder.feed({&byte, 1}, false);
  EXPECT_EQ(text, "x\U0001F600");
}

TEST_F(Lines, NameWhatIsWrong) {
  EXPECT_TRUE(contains(error_of([&] { all_of(lines(folder() / "missing")); }), "missing"));
  EXPECT_TRUE(contains(error_of([&] { all_of(lines(folder())); }), "directory"));
  EXPECT_TRUE(contains(error_of([&] { all_of(lines(write("in", "a\nlong\n"), {.max_bytes = 3})); }),
                       "line 2"));
  EXPECT_TRUE(contains(error_of([&] { all_of(lines("/dev/zero")); }), "longer than"));
}

TEST_F(Lines, AreHandedOnBeforeThePipeClosesAndAStopDoesNotWaitForMore) {
  ASSERT_EQ(mkfifo((folder() / "pipe").c_str(), S_IRWXU), 0);
  lines input(folder() / "pipe");
  std::ofstream writer(folder() / "pipe");
  writer << "1\n" << std::flush;
  std::stop_source stop;
  EXPECT_EQ(from(input)
                .run([&](const std::string&) { stop.request_stop(); }, {.stop = stop.get_token()})
                .succeeded,
            1);
}

TEST(Channel, BlocksWhenFullAndLosesNothing) {
  channel<std::unique_ptr<int>> events(2);
  EXPECT_TRUE(events.try_push(std::make_unique<int>(1)) &&
              events.try_push(std::make_unique<int>(1)));
  auto refused = std::make_unique<int>(1);
  EXPECT_FALSE(events.try_push(std::move(refused)));
  EXPECT_NE(refused, nullptr);  // NOLINT(bugprone-use-after-move)
  const std::jthread feeder([&] {
    for (int i = 0; i < 998; ++i) events.push(std::make_unique<int>(1));
    events.close();
  });
  int sum = 0;
  EXPECT_TRUE(from(events).run([&](std::unique_ptr<int> one) { sum += *one; }).complete);
  EXPECT_EQ(sum, 1000);
}

class thread_link {
 public:
  explicit thread_link(std::atomic<int>& open) : open_(&open) { ++*open_; }
  thread_link(const thread_link&) = delete;
  thread_link(thread_link&&) = delete;
  thread_link& operator=(const thread_link&) = delete;
  thread_link& operator=(thread_link&&) = delete;
  ~thread_link() { --*open_; }

  std::thread::id thread = std::this_thread::get_id();

 private:
  std::atomic<int>* open_;
};

TEST(PerWorker, IsMadeOnFirstUseAndClosedWhenTheWorkerRetires) {
  std::atomic<int> open{0};
  pool workers(fixed(4));
  {
    per_worker<thread_link> link([&] { return thread_link(open); });
    EXPECT_EQ(open, 0);
    gate all;
    workers.for_each(std::vector<int>(100), [&](int) {
      EXPECT_EQ(link->thread, std::this_thread::get_id());
      all.meet(4);
    });
    EXPECT_EQ(open, 4);
    workers.resize(1, 1);
    await([&] { return open == 1; });
  }
  EXPECT_EQ(open, 0);
}

TEST(PerWorker, TriesAgainAfterAnErrorOrADiscard) {
  int made = 0;
  per_worker<int> value([&] {
    if (++made == 1) boom();
    return made;
  });
  EXPECT_EQ(error_of([&] { return *value; }), "boom");
  EXPECT_EQ(*value + *value, 4);
  value.discard();
  EXPECT_EQ(*value, 3);
  EXPECT_EQ(*per_worker<int>(), 0);
}

}  // namespace
}  // namespace flyball::test

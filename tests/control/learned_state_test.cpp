#include <flyball/learned_state.hpp>

#include "helpers.hpp"

namespace flyball::test {
namespace {

using LearnedState = scratch;
constexpr std::chrono::sys_days saved_on = std::chrono::December / 17 / 2026;

TEST_F(LearnedState, OpensVersion1) {
  EXPECT_EQ(load_learned_state(FLYBALL_FIXTURES "/tuning-v1.txt", saved_on + 24h),
            (learned_state{44, 45}));
}

TEST_F(LearnedState, SurvivesARoundTripAndLeavesNoDraft) {
  save_learned_state(folder() / "state", {7, 0});
  save_learned_state(folder() / "state", {9, 12});
  EXPECT_EQ(load_learned_state(folder() / "state"), (learned_state{9, 12}));
  EXPECT_EQ(std::distance(std::filesystem::directory_iterator(folder()), {}), 1);
  EXPECT_EQ(load_learned_state(folder() / "missing"), std::nullopt);
}

TEST_F(LearnedState, OpensAfterAnEditor) {
  const auto path = write("state",
                          "\xEF\xBB\xBF"
                          "flyball-tuning 1\r\n\r\nsaved 1797465600\r\nlimit 5\r\nlater 1\r\nend");
  EXPECT_EQ(load_learned_state(path, saved_on), (learned_state{5, 0}));
}

TEST_F(LearnedState, NamesWhatIsWrong) {
  const auto fault = [this](const std::string& text) {
    return error_of([&] { static_cast<void>(load_learned_state(write("state", text), saved_on)); });
  };
  EXPECT_TRUE(contains(fault(""), "cut short"));
  EXPECT_TRUE(contains(fault("flyball-tuning 1\nsaved 1797465600\nlimit 4"), "cut short"));
  EXPECT_TRUE(contains(fault("hello"), "not a tuning state"));
  EXPECT_TRUE(contains(fault("flyball-tuning 2\nend"), "version 2"));
  EXPECT_TRUE(contains(fault("flyball-tuning 1\nlimit -3\nend"), "bad value for limit"));
  EXPECT_TRUE(contains(fault("flyball-tuning 1\nsaved 5\nlimit 3\nend"), "older than 30 days"));
  EXPECT_TRUE(contains(fault(std::string(100'000, 'x')), "larger than"));
  EXPECT_TRUE(contains(error_of([&] { save_learned_state(folder() / "no/such", {}); }), "no/such"));
}

}  // namespace
}  // namespace flyball::test

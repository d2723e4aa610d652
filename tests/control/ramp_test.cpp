#include "limiter/ramp.hpp"

#include "helpers.hpp"

namespace flyball::test {
namespace {

TEST(Ramp, SpreadsOnlyALargeRiseOverOneDuration) {
  const detail::clock::time_point began{1h};
  detail::ramp allowed(10);
  allowed.aim_at(500, began);
  EXPECT_EQ(allowed.at(began), 500);  // no duration is known yet
  allowed.note_success(200ms);
  allowed.aim_at(900, began);
  EXPECT_EQ(allowed.at(began), 500);
  EXPECT_NEAR(allowed.at(began + 50ms), 600, 1);
  allowed.aim_at(1100, began + 100ms);
  EXPECT_NEAR(allowed.at(began + 200ms), 900, 1);
  EXPECT_EQ(allowed.at(began + 301ms), 1100);
  for (const std::size_t limit : {1120, 300}) {
    allowed.aim_at(limit, began + 1s);
    EXPECT_EQ(allowed.at(began + 1s), limit);
  }
}

}  // namespace
}  // namespace flyball::test

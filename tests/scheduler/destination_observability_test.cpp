// What the metrics, the statistics and the trace show of destinations.
#include <fstream>
#include <map>
#include <set>
#include <sstream>
#include <string>
#include <vector>

#include "scheduler/pools.hpp"
#include "support/text.hpp"

namespace flyball::test {
namespace {

// The values by series. Checks that each series appears once, and each family in one piece.
std::map<std::string, double> parse_scrape(const std::string& text) {
  std::map<std::string, double> values;
  std::set<std::string> families;
  std::string family;
  std::istringstream input(text);
  for (std::string line; std::getline(input, line);) {
    if (line.starts_with("# TYPE ")) {
      family = line.substr(7, line.rfind(' ') - 7);
      EXPECT_TRUE(families.insert(family).second) << line;
    } else if (!line.starts_with("# HELP ")) {
      const std::size_t gap = line.rfind(' ');
      EXPECT_TRUE(line.starts_with(family)) << line;
      EXPECT_TRUE(values.emplace(line.substr(0, gap), std::stod(line.substr(gap))).second) << line;
    }
  }
  return values;
}

std::string tasks_series(const std::string& label, const std::string& outcome = "succeeded") {
  return R"(flyball_destination_tasks_total{pool="flyball",destination=")" + label +
         R"(",outcome=")" + outcome + "\"}";
}

void run_for_key(pool& workers, const std::string& key, int tasks) {
  for (int i = 0; i < tasks; ++i) workers.post({key}, [] {});
  workers.wait();
}

TEST(DestinationMetrics, APoolWithoutDestinationsHasNone) {
  pool workers;
  workers.submit([] {}).get();
  EXPECT_FALSE(contains(workers.metrics(), "destination"));
}

TEST(DestinationMetrics, ShowEachKeysTasks) {
  pool workers({.each_destination = {.max_limit = 1}});
  run_for_key(workers, "a", 3);
  workers.post({"a"}, [] { this_task::bad_item(); });
  workers.wait();
  gate door;
  for (int i = 0; i < 3; ++i) workers.post({"b"}, [&door] { door.pass(); });
  door.await_arrivals(1);
  std::map<std::string, double> got = parse_scrape(workers.metrics());
  door.open();
  workers.wait();
  EXPECT_EQ(got[tasks_series("a")], 3);
  EXPECT_EQ(got[tasks_series("a", "failed")], 1);
  EXPECT_EQ(got[R"(flyball_destination_limit{pool="flyball",destination="b"})"], 1);
  EXPECT_EQ(got[R"(flyball_destination_running_tasks{pool="flyball",destination="b"})"], 1);
  EXPECT_EQ(got[R"(flyball_destination_queued_tasks{pool="flyball",destination="b"})"], 2);
}

TEST(DestinationMetrics, DifferentKeysHaveDifferentLabels) {
  const std::map<std::string, std::string> labels{{"", "(empty)"},
                                                  {"(empty)", R"(\\x28empty))"},
                                                  {"(other)", R"(\\x28other))"},
                                                  {"a", "a"},
                                                  {"a\xff", R"(a\\xff)"},
                                                  {"a\xfe", R"(a\\xfe)"},
                                                  {"a\\xff", R"(a\\x5cxff)"},
                                                  {std::string("a\0\n", 3), R"(a\\x00\\x0a)"},
                                                  {"\"é\"", R"(\"é\")"}};
  pool workers;
  for (const auto& [key, label] : labels) run_for_key(workers, key, 1);
  std::map<std::string, double> got = parse_scrape(workers.metrics());
  for (const auto& [key, label] : labels) EXPECT_EQ(got[tasks_series(label)], 1) << label;
  EXPECT_EQ(got.at(tasks_series("(other)")), 0);
  EXPECT_EQ(detail::printable_key("\xed\xa0\x80"), R"(\xed\xa0\x80)");
  EXPECT_TRUE(describe({.destination = "a\xc2\x9b"}).ends_with(R"( for a\xc2\x9b)"));
}

TEST(DestinationMetrics, ChangingKeysKeepSeriesBoundedAndCountersRising) {
  pool workers(fixed(2));
  std::map<std::string, double> counters;
  const auto scrape = [&] {
    double sum = 0;
    for (const auto& [series, value] : parse_scrape(workers.metrics())) {
      if (!series.starts_with("flyball_destination_tasks_total")) continue;
      EXPECT_GE(value, std::exchange(counters[series], value)) << series;
      sum += value;
    }
    EXPECT_EQ(sum, workers.stats().succeeded);
  };
  run_for_key(workers, "early", 5);
  scrape();
  // Enough to make the pool forget the first.
  for (int i = 0; i < 5000; ++i) {
    workers.post({"once " + std::to_string(i)}, [] {});
    if (i % 500 != 499) continue;
    workers.wait();
    scrape();
  }
  EXPECT_EQ(counters.size(), 2 * 21);
  run_for_key(workers, "early", 2);
  for (int i = 0; i < 90; ++i) {
    run_for_key(workers, "busy " + std::to_string(i), 100);
    if (i % 10 == 9) scrape();
  }
  EXPECT_EQ(counters.size(), 2 * 101);
  EXPECT_EQ(counters[tasks_series("early")], 7);
  EXPECT_EQ(counters[tasks_series("busy 0")], 100);
}

TEST(MetricsOf, SeveralPoolsMakeOneScrape) {
  const pool first({.name = "a"});
  pool twin({.name = "a\xff"});
  const pool numbered({.name = "a#2"});
  run_for_key(twin, "host", 1);
  std::map<std::string, double> got = parse_scrape(metrics_of({&first, &twin, &first, &numbered}));
  EXPECT_EQ(got.at(R"(flyball_tasks_total{pool="a",outcome="succeeded"})"), 0);
  EXPECT_EQ(got.at(R"(flyball_tasks_total{pool="a#2",outcome="succeeded"})"), 0);
  EXPECT_EQ(got.at(R"(flyball_tasks_total{pool="a#3",outcome="succeeded"})"), 1);
  EXPECT_FALSE(got.contains(R"(flyball_limit{pool="a#4"})"));
  EXPECT_EQ(metrics_of({&first}), first.metrics());
  EXPECT_EQ(metrics_of({}), "");
  EXPECT_THROW(static_cast<void>(metrics_of({&first, nullptr})), std::invalid_argument);
}

TEST(DestinationStatistics, ThroughputCountsTheirSuccessesAndFades) {
  pool workers;
  run_for_key(workers, "a", 100);
  const double fresh = workers.stats().throughput;
  EXPECT_GT(fresh, 0);
  await([&] { return workers.stats().throughput < 0.9 * fresh; });
}

class DestinationTrace : public scratch {
 protected:
  [[nodiscard]] std::filesystem::path file() const { return folder() / "trace"; }

  [[nodiscard]] std::vector<std::string> lines_of(const std::string& type) const {
    std::vector<std::string> found;
    std::ifstream trace(file());
    for (std::string line; std::getline(trace, line) && !trace.eof();) {
      if (line.starts_with(R"({"type":")" + type + '"')) found.push_back(line);
    }
    return found;
  }

  static double field(const std::string& line, const std::string& key) {
    return std::stod(line.substr(line.find('"' + key + "\":") + key.size() + 3));
  }

  [[nodiscard]] double sum_of(const std::string& key) const {
    double sum = 0;
    for (const std::string& line : lines_of("sample")) sum += field(line, key);
    return sum;
  }
};

TEST_F(DestinationTrace, AShortRunCountsEachTaskOnce) {
  {
    pool workers({.trace_file = file()});
    for (int i = 0; i < 7; ++i) workers.post([] {});
    workers.post({"a\xff"}, [] { this_task::fail(); });
    run_for_key(workers, "a\xff", 30);
  }
  EXPECT_EQ(sum_of("succeeded"), 37);
  EXPECT_EQ(sum_of("failed"), 1);
  ASSERT_FALSE(lines_of("destination").empty());
  const std::string last = lines_of("destination").back();
  EXPECT_TRUE(contains(last, R"("destination":"a\u005cxff")"));
  EXPECT_TRUE(contains(last, R"("total_succeeded":30,"total_failed":1)"));
}

TEST_F(DestinationTrace, SamplesShowTheirWorkWhileThePoolsTunerRests) {
  gate door;
  pool workers({.min_threads = 8, .trace_file = file(), .each_destination = {.max_limit = 1}});
  for (const char* key : {"a", "a", "a"}) workers.post({key}, [&door] { door.pass(); });
  door.await_arrivals(1);
  const std::size_t before = lines_of("sample").size();
  await([&] { return lines_of("sample").size() >= before + 4; });
  const std::string sample = lines_of("sample").back();
  door.open();
  EXPECT_NEAR(field(sample, "running"), 1, 0.9);
  EXPECT_NEAR(field(sample, "limit"), 1, 0.9);
  EXPECT_TRUE(contains(sample, R"("state":"steady")"));
}

TEST_F(DestinationTrace, TheirDecisionsAreNotThePools) {
  {
    // A fixed pool has none of its own.
    pool workers({.min_threads = 8, .max_threads = 8, .trace_file = file()});
    for (int i = 0; i < 100; ++i) workers.post({"a"}, [] { std::this_thread::sleep_for(2ms); });
    workers.wait();
  }
  EXPECT_TRUE(lines_of("decision").empty());
  ASSERT_FALSE(lines_of("destination_decision").empty());
  EXPECT_TRUE(contains(lines_of("destination_decision").front(), R"("destination":"a")"));
}

TEST_F(DestinationTrace, ManyKeysMakeFewLines) {
  {
    pool workers({.max_threads = 4, .trace_file = file()});
    for (int i = 0; i < 3000; ++i) workers.post({std::to_string(i)}, [] {});
  }
  EXPECT_EQ(sum_of("succeeded"), 3000);
  EXPECT_LE(lines_of("destination").size(), 20 * (lines_of("sample").size() + 1));
}

}  // namespace
}  // namespace flyball::test

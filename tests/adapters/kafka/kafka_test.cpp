// Joining a group of the mock takes three seconds, and so does a rebalance.
#include <spawn.h>
#include <sys/wait.h>

#include <csignal>
#include <map>
#include <mutex>
#include <random>
#include <set>

#include "adapters/kafka/cluster.hpp"
#include "client.hpp"
#include "scheduler/pools.hpp"

namespace flyball::test {
namespace {

using namespace std::string_literals;
using kafka::record;

// The protocol's numbers for its requests.
constexpr std::int16_t produce_request = 0;
constexpr std::int16_t commit_request = 8;

int value_of(const record& one) { return std::stoi(one.value.value()); }

pid_t spawn(std::vector<std::string> words) {
  std::vector<char*> list(words.size() + 1);
  std::ranges::transform(words, list.begin(), [](std::string& word) { return word.data(); });
  pid_t child = 0;
  EXPECT_EQ(posix_spawnp(&child, list[0], nullptr, nullptr, list.data(), environ), 0);
  return child;
}

int exit_of(pid_t child) {
  int status = 0;
  waitpid(child, &status, 0);
  return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

class Kafka : public scratch {
 protected:
  void SetUp() override {
    scratch::SetUp();
    if (!brokers.empty()) return;
    host_.emplace(RD_KAFKA_PRODUCER, detail::kafka_config(rd_kafka_conf_new()), quiet, nullptr);
    mock.reset(rd_kafka_mock_cluster_new(host_->get(), 1));
    brokers = rd_kafka_mock_cluster_bootstraps(mock.get());
  }

  static void quiet(std::string_view /*warning*/) {}
  static bool is_ancient() { return test_properties().contains("broker.version.fallback"); }

  [[nodiscard]] kafka::producer writer() const {
    return kafka::producer(
        {.brokers = brokers, .properties = test_properties(), .on_warning = quiet});
  }
  [[nodiscard]] kafka::consumer_options joining(const std::string& suffix = "") const {
    return {.brokers = brokers,
            .topics = {topic + suffix},
            .group = topic + suffix,
            .drain = true,
            .commit_interval = 50ms,
            .properties = test_properties(),
            .on_warning = quiet};
  }
  // The values count from 0, and each has the key `value % keys`.
  void feed(int count, int keys, int partitions = 4) {
    kafka::producer out = writer();
    for (int n = 0; n < count; ++n) {
      out.send({.topic = topic,
                .key = std::to_string(n % keys),
                .value = std::to_string(n),
                .partition = n % keys % partitions});
    }
    out.flush();
  }
  std::vector<record> read_all(const std::string& suffix = "") {
    std::vector<record> all;
    from(kafka::consumer(joining(suffix))).run([&](record one) { all.push_back(std::move(one)); });
    return all;
  }
  void refuse(std::int16_t request, rd_kafka_resp_err_t code, std::size_t times) {
    rd_kafka_mock_push_request_errors_array(mock.get(), request, times,
                                            std::vector(times, code).data());
  }

  std::string brokers = environment("FLYBALL_TEST_KAFKA");
  std::string topic = "test-" + std::to_string(std::random_device()());

 private:
  std::optional<detail::kafka_client> host_;

 protected:
  detail::kafka_owned<rd_kafka_mock_cluster_t, rd_kafka_mock_cluster_destroy> mock;
};

class KafkaMock : public Kafka {
 protected:
  void SetUp() override {
    brokers.clear();
    if (is_ancient()) GTEST_SKIP() << "the properties are for another broker";
    Kafka::SetUp();
  }
};

class KafkaStrategy : public Kafka, public testing::WithParamInterface<const char*> {};
INSTANTIATE_TEST_SUITE_P(Rebalances, KafkaStrategy, testing::Values("range", "cooperative-sticky"));

TEST_F(Kafka, NamesWhatIsWrongAtTheStart) {
  const auto refusal = [&](const std::function<void(kafka::consumer_options&)>& change) {
    kafka::consumer_options options = joining();
    change(options);
    return error_of([&] { from(kafka::consumer(options)).run({.start_at = 1}); });
  };
  EXPECT_TRUE(contains(refusal([](auto&) {}), "does not start over"));
  EXPECT_TRUE(contains(refusal([](auto& it) { it.group = ""; }), "group"));
  EXPECT_TRUE(contains(refusal([](auto& it) { it.topics = {}; }), "topic"));
  EXPECT_TRUE(contains(refusal([](auto& it) { it.topics = {"^a"}; }), "drain"));
  EXPECT_TRUE(contains(refusal([](auto& it) { it.brokers = ""; }), "brokers"));
  EXPECT_TRUE(contains(refusal([](auto& it) { it.properties["colour"] = "red"; }), "colour"));
  EXPECT_TRUE(contains(refusal([](auto& it) { it.properties["enable.auto.commit"] = "true"; }),
                       "could be lost"));
  if (!mock) return;
  rd_kafka_mock_broker_set_down(mock.get(), 1);
  EXPECT_TRUE(contains(refusal([](auto&) {}), "refused"));
}

TEST_F(Kafka, RecordsKeepEveryPartAndAreNotReadAgain) {
  kafka::message sent{.topic = topic, .key = "k\0\xff"s, .value = "", .partition = 2};
  if (!is_ancient()) {
    sent.headers = {{"a", "1\0"s}, {"a", ""}, {"none"}};
    sent.time =
        std::chrono::floor<std::chrono::milliseconds>(std::chrono::system_clock::now() - 1min);
  }
  kafka::producer out = writer();
  out.send({.topic = topic, .partition = 2});
  out.send(sent);
  EXPECT_THROW(out.send({.topic = topic, .value = std::string(2'000'000, 'x')}), kafka::error);
  out.flush();
  kafka::consumer records(joining());
  std::vector<record> got;
  EXPECT_TRUE(from(records).run([&](record one) { got.push_back(std::move(one)); }).complete);
  ASSERT_EQ(got.size(), 2);
  EXPECT_FALSE(got[0].key || got[0].value);
  EXPECT_EQ(std::tie(got[1].topic, got[1].key, got[1].value, got[1].headers, got[1].time),
            std::tie(topic, sent.key, sent.value, sent.headers, sent.time));
  EXPECT_EQ(std::pair(got[1].partition, got[1].offset), std::pair(2, std::int64_t{1}));
  EXPECT_EQ(from(records).run().fetched, 0);
}

TEST_F(Kafka, OnePartitionRunsManyKeysAtOnceAndEachInOrderThroughAllStages) {
  feed(2000, 50, 1);
  pool first(fixed(16));
  pool second(fixed(16));
  gate together;
  std::array<std::array<std::atomic<int>, 50>, 2> seen{};
  const auto in_turn = [&](int stage, int n) {
    std::this_thread::sleep_for(n % 13 * 50us);
    EXPECT_EQ(seen[stage][n % 50]++, n / 50);
    return n;
  };
  const auto begin = [&](const record& one) {
    if (one.offset < 16) together.meet(16);
    return in_turn(0, value_of(one));
  };
  const auto end = [&](int n) { in_turn(1, n); };
  EXPECT_EQ(from(kafka::consumer(joining())).map(first, begin).map(second, end).run().succeeded,
            2000);
}

TEST_F(Kafka, OrderCanBeByPartitionOrNone) {
  feed(40, 40, 1);
  pool workers(fixed(8));
  kafka::consumer_options options = joining();
  options.order = kafka::ordering::partition;
  int next = 0;
  const auto in_turn = [&](const record& one) { EXPECT_EQ(value_of(one), next++); };
  from(kafka::consumer(options)).map(workers, in_turn).run();
  EXPECT_EQ(next, 40);

  feed(8, 1);
  options.order = kafka::ordering::none;
  gate together;
  from(kafka::consumer(options)).map(workers, [&](const record&) { together.meet(8); }).run();
}

TEST_F(Kafka, OneSlowRecordCausesOneRepeatAndShowsAsLag) {
  feed(3000, 3000, 1);
  pool workers(fixed(4));
  kafka::consumer records(joining());
  std::stop_source cancel;
  const auto handle = [](const record& one, const std::stop_token& stop) {
    if (value_of(one) == 5) await_stop(stop);
  };
  int done = 0;
  const auto count = [&](std::monostate) {
    if (++done < 2999) return;
    EXPECT_TRUE(contains(records.metrics(), "flyball_kafka_lag{group=\"" + topic + "\",topic=\"" +
                                                topic + "\",partition=\"0\"} 2995\n"));
    cancel.request_stop();
  };
  from(records).map(workers, handle).run(count, {.cancel = cancel.get_token()});
  const std::vector<record> again = read_all();
  ASSERT_EQ(again.size(), 1);
  EXPECT_EQ(value_of(again[0]), 5);
}

TEST_F(Kafka, AFailureGoesToTheDeadLetterTopicOrElseEndsTheRun) {
  feed(20, 4);
  pool workers(fixed(2));
  const auto handle = [](record& one) {
    if (std::stoi(*std::exchange(one.value, "7")) == 7) boom();
  };
  kafka::consumer_options options = joining();
  EXPECT_EQ(error_of([&] { from(kafka::consumer(options)).map(workers, handle).run(); }), "boom");
  options.dead_letter_topic = topic + "-dead";
  kafka::consumer records(options);
  EXPECT_EQ(from(records).map(workers, handle).run().failed, 1);
  EXPECT_EQ(records.dead_letters(), 1);
  const record letter = read_all("-dead").at(0);
  EXPECT_EQ(*letter.key + " " + *letter.value, "3 7");
  const std::vector<kafka::header> origin{{"flyball-topic", topic},
                                          {"flyball-partition", "3"},
                                          {"flyball-offset", "1"},
                                          {"flyball-group", topic},
                                          {"flyball-error", "boom"}};
  EXPECT_TRUE(is_ancient() || letter.headers == origin);
}

TEST_F(Kafka, WorkThatOutlastsThePollIntervalPausesAndKeepsItsPartitions) {
  feed(12'000, 1);
  pool workers(fixed(2));
  kafka::consumer_options options = joining();
  options.partition_window = 100;
  kafka::consumer records(options);
  int next = 0;
  const auto handle = [&](const record& one) {
    if (next == 0) {
      std::this_thread::sleep_for(6s);
      await([&] { return records.partitions().at(0).paused; });
      EXPECT_EQ(records.partitions().at(0).in_run, 100);
    }
    EXPECT_EQ(value_of(one), next++);
  };
  EXPECT_EQ(from(records).map(workers, handle).run().fetched, 12'000);
}

TEST_F(Kafka, APatternDoesNotReadItsOwnDeadLetters) {
  feed(1, 1);
  writer().send({.topic = topic + ".dead", .value = "1"});
  kafka::consumer_options options = joining();
  options.topics = {"^" + topic + ".*"};
  options.drain = false;
  options.dead_letter_topic = topic + ".dead";
  kafka::consumer records(options);
  std::stop_source stop;
  const auto look = [&](const record& /*one*/) {
    for (const kafka::partition_stats& one : records.partitions()) EXPECT_EQ(one.topic, topic);
    stop.request_stop();
  };
  from(records).run(look, {.stop = stop.get_token()});
}

TEST_F(Kafka, NoRecordOvertakesOneWhoseDeadLetterIsRefused) {
  writer().send({.topic = topic, .key = "0", .value = std::string(2000, '0'), .partition = 0});
  feed(3, 1);
  kafka::consumer_options options = joining();
  options.dead_letter_topic = topic + ".dead";
  options.properties["message.max.bytes"] = "1000";
  pool workers(fixed(1));
  const auto handle = [](std::span<record> batch, batch_failures& failures) {
    if (batch[0].offset == 0) failures.add(0);
  };
  options.order = kafka::ordering::none;
  EXPECT_THROW(from(kafka::consumer(options)).map_batches(workers, {}, handle).run(), kafka::error);
  EXPECT_EQ(read_all().size(), 4);
}

TEST_F(KafkaMock, NothingIsCommittedWhoseResultTheBrokerRefuses) {
  feed(10, 1);
  refuse(produce_request, RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED, 1);
  kafka::producer results = writer();
  kafka::consumer_options options = joining();
  options.output = &results;
  const auto send = [&](const record& one) {
    if (value_of(one) == 0) results.send({.topic = topic + "-out"});
  };
  EXPECT_TRUE(
      contains(error_of([&] { from(kafka::consumer(options)).run(send); }), "not delivered"));
  EXPECT_EQ(read_all().size(), 10);
}

TEST_F(KafkaMock, ARefusedCommitIsTriedAgainOrEndsTheRun) {
  feed(10, 1);
  refuse(commit_request, RD_KAFKA_RESP_ERR_GROUP_AUTHORIZATION_FAILED, 2);
  kafka::consumer_options endless = joining();
  endless.drain = false;
  EXPECT_TRUE(contains(error_of([&] { from(kafka::consumer(endless)).run(); }), "cannot commit"));
  rd_kafka_mock_clear_request_errors(mock.get(), commit_request);
  refuse(commit_request, RD_KAFKA_RESP_ERR_OFFSET_METADATA_TOO_LARGE, 3);
  EXPECT_EQ(read_all().size(), 10);
  EXPECT_EQ(read_all().size(), 0);
}

// The first member has begun one record of each partition, which ends only when it is asked to.
// There may be more than one rebalance: the mock refuses a member whose SyncGroup request comes
// after the leader's, and that member joins again.
TEST_P(KafkaStrategy, ARebalanceStopsWhatItTakesAwayAndRepeatsNothingOfWhatStays) {
  constexpr int count = 400;
  feed(count, 40);
  kafka::consumer_options options = joining();
  options.properties["partition.assignment.strategy"] = GetParam();
  options.hand_over_time = 100ms;
  pool workers(fixed(12));
  std::mutex mutex;
  std::array<std::multiset<int>, 2> done;
  std::atomic<bool> has_moved{false};
  std::multiset<int> stopped;
  const auto member = [&](int who) {
    const auto handle = [&](const record& one, const std::stop_token& stop) {
      if (who == 1) has_moved = true;
      if (one.offset == 0) await([&] { return has_moved || stop.stop_requested(); });
      const std::lock_guard guard(mutex);
      if (who == 0 && stop.stop_requested()) stopped.insert(one.partition);
      return value_of(one);
    };
    return from(kafka::consumer(options)).map(workers, handle).run([&, who](int n) {
      const std::lock_guard guard(mutex);
      done[who].insert(n);
    });
  };
  const std::jthread second([&] {
    await([&] {
      const std::lock_guard guard(mutex);
      return done[0].size() == count - 40;
    });
    std::this_thread::sleep_for(500ms);
    member(1);
  });
  const run_summary first = member(0);
  const std::lock_guard guard(mutex);
  EXPECT_EQ(std::set(stopped.begin(), stopped.end()).size(), GetParam() == "range"s ? 4 : 2);
  EXPECT_EQ(first.unfinished, 10 * stopped.size());
  for (int n = 0; n < count; ++n) EXPECT_EQ(done[0].count(n) + done[1].count(n), 1) << n;
}

TEST_P(KafkaStrategy, ThreeProcessesLoseNothingToAKillANewcomerAndAnOutage) {
  constexpr int count = 6000;
  constexpr int keys = 60;
  feed(count, keys);
  const std::filesystem::path log = write("log", "");
  const auto lines = [&] {
    std::vector<std::pair<pid_t, int>> all;
    std::ifstream text(log);
    for (std::pair<pid_t, int> one; text >> one.first >> one.second;) all.push_back(one);
    std::this_thread::sleep_for(20ms);
    return all;
  };
  const auto await_work_of = [&](pid_t who) {
    await([&] { return std::ranges::count(lines(), who, &std::pair<pid_t, int>::first) >= 200; });
  };
  const auto start = [&] { return spawn({FLYBALL_KAFKA_WORKER, brokers, topic, GetParam(), log}); };
  const pid_t victim = start();
  const pid_t survivor = start();
  await_work_of(victim);
  kill(victim, SIGKILL);
  exit_of(victim);
  const pid_t newcomer = start();
  await_work_of(newcomer);
  if (mock) {
    rd_kafka_mock_broker_set_down(mock.get(), 1);
    std::this_thread::sleep_for(5s);
    rd_kafka_mock_broker_set_up(mock.get(), 1);
  }
  EXPECT_EQ(exit_of(survivor), 0);
  EXPECT_EQ(exit_of(newcomer), 0);

  // A key may go back, for a repeat, and never skips ahead.
  std::array<int, keys> reached{};
  for (const auto& [who, n] : lines()) {
    ASSERT_LE(n / keys, reached[n % keys]) << n;
    reached[n % keys] = std::max(reached[n % keys], n / keys + 1);
  }
  EXPECT_EQ(std::ranges::min(reached), count / keys);
  std::set<int> results;
  for (const record& one : read_all("-out")) results.insert(value_of(one));
  EXPECT_EQ(results.size(), count);
}

#ifdef FLYBALL_COMMAND
TEST_F(Kafka, XargsRunsEachValueInItsKeysOrderAndSendsFailuresToTheDeadLetters) {
  feed(40, 2);
  writer().send({.topic = topic});
  std::string config = "\xEF\xBB\xBF# as saved on Windows\r\n\r\n";
  for (const auto& [name, value] : test_properties())
    config.append(name).append(" = ").append(value).append("\r\n");
  const std::string job = "cd \"$0\"; sleep 0.0$(($1 % 3)); echo $1 >>key$(($1 % 2)); [ $1 != 7 ]";
  EXPECT_EQ(exit_of(spawn({FLYBALL_COMMAND, "xargs", "--kafka", brokers, "--topic", topic,
                           "--group", topic, "--drain", "--kafka-config", write("config", config),
                           "-P8", "sh", "-c", job, folder()})),
            123);
  for (const int key : {0, 1}) {
    std::ifstream text(folder() / ("key" + std::to_string(key)));
    const std::vector<int> order(std::istream_iterator<int>(text), {});
    EXPECT_EQ(order.size(), 20);
    EXPECT_TRUE(std::ranges::is_sorted(order));
  }
  std::set<std::string> failed;
  for (const record& one : read_all(".dead")) failed.insert(one.value.value_or("none"));
  EXPECT_EQ(failed, std::set({"7"s, "none"s}));
}
#endif

}  // namespace
}  // namespace flyball::test

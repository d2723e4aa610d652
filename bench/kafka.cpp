// flyball::kafka beside a plain poll loop, on librdkafka's mock cluster. Prints a Markdown table.
// The cluster lives in this process, and each consumer in one of its own.
#include <librdkafka/rdkafka.h>
#include <librdkafka/rdkafka_mock.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cstdio>
#include <fstream>
#include <iostream>
#include <memory>
#include <mutex>
#include <random>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#include <fmt/core.h>

#include <flyball/flyball.hpp>
#include <flyball/kafka.hpp>

namespace {

using steady = std::chrono::steady_clock;

struct workload {
  std::string topic;
  int records = 0;
  int partitions = 1;
  int longest_us = 0;  // each record's value is the time for which its handler sleeps
};

struct figures {
  double per_second = 0;
  double peak_megabytes = 0;
};

void handle(std::string_view value) {
  if (value != "0")
    std::this_thread::sleep_for(std::chrono::microseconds(std::stoi(std::string(value))));
}

using client = std::unique_ptr<rd_kafka_t, void (*)(rd_kafka_t*)>;

client client_with(rd_kafka_type_t type, const flyball::kafka::property_map& properties) {
  rd_kafka_conf_t* const config = rd_kafka_conf_new();
  for (const auto& [name, value] : properties)
    rd_kafka_conf_set(config, name.c_str(), value.c_str(), nullptr, 0);
  return {rd_kafka_new(type, config, nullptr, 0), rd_kafka_destroy};
}

// Both are timed from the first record to the end of the last, as joining the mock takes 3 s.
flyball::seconds poll_loop(const std::string& brokers, const std::string& topic, int records) {
  const client consumer = client_with(RD_KAFKA_CONSUMER, {{"bootstrap.servers", brokers},
                                                          {"group.id", std::to_string(getpid())},
                                                          {"auto.offset.reset", "earliest"}});
  rd_kafka_topic_partition_list_t* const topics = rd_kafka_topic_partition_list_new(1);
  rd_kafka_topic_partition_list_add(topics, topic.c_str(), RD_KAFKA_PARTITION_UA);
  rd_kafka_subscribe(consumer.get(), topics);
  rd_kafka_topic_partition_list_destroy(topics);
  steady::time_point began;
  for (int done = 0; done < records;) {
    rd_kafka_message_t* const one = rd_kafka_consumer_poll(consumer.get(), 100);
    if (one == nullptr) continue;
    if (one->err != RD_KAFKA_RESP_ERR_NO_ERROR)
      throw std::runtime_error(rd_kafka_err2str(one->err));
    if (done++ == 0) began = steady::now();
    handle({static_cast<const char*>(one->payload), one->len});
    rd_kafka_message_destroy(one);
  }
  return steady::now() - began;
}

flyball::seconds with_flyball(const std::string& brokers, const std::string& topic, int records) {
  flyball::pool pool;
  std::once_flag first;
  steady::time_point began;
  steady::time_point ended;
  int done = 0;
  flyball::from(flyball::kafka::consumer({.brokers = brokers,
                                          .topics = {topic},
                                          .group = std::to_string(getpid()),
                                          .drain = true}))
      .map(pool,
           [&](const flyball::kafka::record& one) {
             std::call_once(first, [&] { began = steady::now(); });
             handle(one.value.value());
           })
      .run([&](std::monostate) {
        if (++done == records) ended = steady::now();
      });
  if (done != records) throw std::runtime_error("the mock has dropped records");
  return ended - began;
}

double peak_megabytes() {
  std::ifstream status("/proc/self/status");
  std::string word;
  while (status >> word && word != "VmHWM:") {
  }
  double kilobytes = 0;
  status >> kilobytes;
  return kilobytes / 1024;
}

void fill(rd_kafka_mock_cluster_t* cluster, const workload& load) {
  constexpr int keys = 1000;
  rd_kafka_mock_topic_create(cluster, load.topic.c_str(), load.partitions, 1);
  flyball::kafka::producer out(
      {.brokers = rd_kafka_mock_cluster_bootstraps(cluster), .properties = {{"linger.ms", "100"}}});
  std::mt19937 random(1);
  for (int n = 0; n < load.records; ++n) {
    out.send({.topic = load.topic,
              .key = std::to_string(std::uniform_int_distribution(1, keys)(random)),
              .value = std::to_string(std::uniform_int_distribution(0, load.longest_us)(random)),
              .partition = n % load.partitions});
  }
  out.flush();
}

figures measure(const std::string& brokers, const workload& load, std::string_view way) {
  const std::string command =
      fmt::format("/proc/{}/exe {} {} {} {}", getpid(), way, brokers, load.topic, load.records);
  const std::unique_ptr<FILE, int (*)(FILE*)> child(popen(command.c_str(), "r"), pclose);
  std::array<char, 100> line{};
  if (!child || std::fgets(line.data(), line.size(), child.get()) == nullptr)
    throw std::runtime_error("a consumer has failed");
  std::size_t used = 0;
  const double per_second = std::stod(line.data(), &used);
  return {per_second, std::stod(line.data() + used)};
}

figures median_of(std::vector<figures> runs) {
  const auto middle = runs.begin() + std::ssize(runs) / 2;
  std::ranges::nth_element(runs, middle, {}, &figures::per_second);
  const double per_second = middle->per_second;
  std::ranges::nth_element(runs, middle, {}, &figures::peak_megabytes);
  return {per_second, middle->peak_megabytes};
}

void compare(rd_kafka_mock_cluster_t* cluster, const workload& load) {
  const std::string brokers = rd_kafka_mock_cluster_bootstraps(cluster);
  fill(cluster, load);
  std::vector<figures> plain;
  std::vector<figures> ours;
  for (int run = 0; run < 3; ++run) {
    if (run == 0 || load.longest_us == 0) plain.push_back(measure(brokers, load, "plain"));
    ours.push_back(measure(brokers, load, "flyball"));
  }
  const figures loop = median_of(plain);
  const figures pool = median_of(ours);
  fmt::print("| {} | {} | {} | {:.0f} | {:.0f} | {:.2f} | {:.0f} | {:.0f} |\n",
             load.longest_us > 0 ? "0 to 5 ms" : "empty", load.records, load.partitions,
             loop.per_second, pool.per_second, pool.per_second / loop.per_second,
             loop.peak_megabytes, pool.peak_megabytes);
}

}  // namespace

int main(int argc, char** argv) try {
  if (const std::vector<std::string> words(argv + 1, argv + argc); words.size() == 4) {
    const int records = std::stoi(words[3]);
    const auto took = (words[0] == "plain" ? poll_loop : with_flyball)(words[1], words[2], records);
    fmt::print("{} {}\n", records / took.count(), peak_megabytes());
    return 0;
  }
  const client host = client_with(RD_KAFKA_PRODUCER, {{"log_level", "3"}});
  const std::unique_ptr<rd_kafka_mock_cluster_t, void (*)(rd_kafka_mock_cluster_t*)> cluster(
      rd_kafka_mock_cluster_new(host.get(), 1), rd_kafka_mock_cluster_destroy);
  fmt::print(
      "| handler | records | partitions | poll loop, a second | flyball, a second | ratio | poll "
      "loop, MB | flyball, MB |\n|---|---|---|---|---|---|---|---|\n");
  // The mock keeps 5 MB of a partition.
  for (const workload& load : {workload{"slow", 10'000, 1, 5000}, workload{"empty", 300'000, 1},
                               workload{"wide", 300'000, 16}, workload{"long", 3'000'000, 16}})
    compare(cluster.get(), load);
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
